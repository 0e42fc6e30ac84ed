"""Old pickles name classes and functions by modules that are gone. This finds them again."""

import importlib
import sys
from types import ModuleType
from typing import Any

# The modules that are gone, by their folder.
_GONE = {
    "_autofit": "autofit report",
    "_base": "memory results",
    "_files": "save_and_load saving",
    "_memory": "",
    "_models": "prediction",
    "_results": "filling imputation status validation",
    "_selection": "autofit cross_validation path report stability",
    "_tables": "long",
    "_tasks": "building container genotypes make_tasks packing plink_files row_splits splitting",
    "_tasks.streamed": "covariates design filled mapped matrices",
    "_tasks.summaries": "moments scores",
    "datasets": "_plink",
}
# What they held, by its module today.
_TODAY = {
    "_data.container": "Bucket Summary Tasks",
    "_data.genetics.genotypes": "Genotypes read_plink",
    "_data.genetics.plink_files": "BedFile",
    "_data.make_tasks": "make_tasks",
    "_data.packing": "Packing",
    "_data.row_splits": "train_test_split",
    "_data.streamed.derived_matrices": "FilledMatrix WithCovariates",
    "_data.streamed.design": "Streamed StreamedDesign",
    "_data.streamed.mapped": "reopen",
    "_data.streamed.matrices": "DenseMatrix SparseMatrix",
    "_data.summaries.moments": "tasks_from_moments",
    "_data.summaries.scores": "tasks_from_scores",
    "_data.tables.long": "LongRows",
    "_environment": "TooLargeError",
    "_io.results": "load save",
    "_predictions.predict": "predict",
    "_results.cross_validation": "CrossValidation",
    "_results.failures": "ConvergenceWarning Status",
    "_results.fit": "DirtyFit Filling Fit History Origin RobustFit",
    "_tuning.autofit.autofit": "autofit",
    "_tuning.autofit.report": "AutoFit Candidate",
    "_tuning.cross_validation": "cross_validate",
    "_tuning.path": "path",
    "_tuning.stability": "Stability stability_selection",
}
_RENAMED = {"Design": "StreamedDesign", "Group": "Bucket"}


class _GoneModule(ModuleType):
    """It imports only what a pickle asks for, as some of that needs pandas."""

    def __getattr__(self, name: str) -> Any:
        name = _RENAMED.get(name, name)
        for module, names in _TODAY.items():
            if name in names.split():
                return getattr(importlib.import_module(f"jaxmtfl.{module}"), name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def register() -> None:
    """Make each old module importable."""
    for folder, modules in _GONE.items():
        for name in folder, *(f"{folder}.{module}" for module in modules.split()):
            sys.modules.setdefault(f"jaxmtfl.{name}", _GoneModule(f"jaxmtfl.{name}"))

"""The modules and classes that old pickles name, and what stands for each today."""

import importlib
import sys
from types import ModuleType

_TODAY = {
    "_base": [],
    "_base.memory": ["_memory"],
    "_base.results": ["_results.failures", "_results.fit", "_results.status"],
    "_files.saving": ["_files.save_and_load"],
    "_results.filling": ["_results.imputation"],
    "_results.validation": ["_results.cross_validation"],
    "_selection": [],
    "_selection.cross_validation": ["_tuning.cross_validation"],
    "_selection.report": ["_autofit.report"],
    "_selection.stability": ["_tuning.stability"],
    "_selection.autofit": ["_autofit.autofit"],
    "_selection.path": ["_tuning.path"],
    "_tasks.building": ["_tasks.make_tasks"],
    "_tasks.splitting": ["_tasks.row_splits"],
}
_RENAMED = {
    "_tasks.container": {"Group": "Bucket"},
    "_tasks.streamed.design": {"Design": "StreamedDesign"},
}


def register() -> None:
    """Make each old name importable."""
    for old, successors in _TODAY.items():
        module = sys.modules[f"jaxmtfl.{old}"] = ModuleType(f"jaxmtfl.{old}")
        for successor in successors:
            contents = vars(importlib.import_module(f"jaxmtfl.{successor}"))
            vars(module).update({k: v for k, v in contents.items() if not k.startswith("__")})
    for name, classes in _RENAMED.items():
        module = importlib.import_module(f"jaxmtfl.{name}")
        vars(module).update({old: getattr(module, new) for old, new in classes.items()})

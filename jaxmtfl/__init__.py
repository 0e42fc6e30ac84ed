"""Sparse multi-task regression in JAX.

The public surface is this file and the modules that it names. `optax`, `pandas`, `plots` and
`sklearn` need an extra, and are imported on first use.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxmtfl import _moved, datasets, losses, metrics, penalties, thresholds
from jaxmtfl._assessment.assess import assess
from jaxmtfl._assessment.report import Assessment
from jaxmtfl._data.container import Tasks
from jaxmtfl._data.make_tasks import make_tasks
from jaxmtfl._data.summaries.moments import tasks_from_moments
from jaxmtfl._data.summaries.scores import tasks_from_scores
from jaxmtfl._inclusion.inclusion import inclusion
from jaxmtfl._inclusion.result import Inclusion
from jaxmtfl._io.results import load, save
from jaxmtfl._models.convex import dirty, l21, penalized, rmtfl
from jaxmtfl._models.lambda_max import lambda_max
from jaxmtfl._models.multistage import lasso, msmtfl, msmtfl_at, multistage
from jaxmtfl._models.refine import refine
from jaxmtfl._predictions.intervals import predict_interval
from jaxmtfl._predictions.predict import predict
from jaxmtfl._predictions.survival import predict_survival
from jaxmtfl._results.cross_validation import CrossValidation
from jaxmtfl._results.failures import ConvergenceWarning, Status
from jaxmtfl._results.fit import DirtyFit, Fit, History, RobustFit
from jaxmtfl._results.prior import Prior, TransferFit
from jaxmtfl._studies.results import Study
from jaxmtfl._studies.study import study
from jaxmtfl._transfer.learn_prior import learn_prior
from jaxmtfl._transfer.transfer import transfer
from jaxmtfl._tuning.autofit.autofit import autofit
from jaxmtfl._tuning.autofit.report import AutoFit, Candidate
from jaxmtfl._tuning.cross_validation import cross_validate
from jaxmtfl._tuning.path import path
from jaxmtfl._tuning.stability import Stability, stability_selection

if TYPE_CHECKING:  # so that editors complete them
    from jaxmtfl import optax as optax
    from jaxmtfl import pandas as pandas
    from jaxmtfl import plots as plots
    from jaxmtfl import sklearn as sklearn

__version__ = "0.7.0"

_moved.register()

__all__ = [
    "Assessment",
    "AutoFit",
    "Candidate",
    "ConvergenceWarning",
    "CrossValidation",
    "DirtyFit",
    "Fit",
    "History",
    "Inclusion",
    "Prior",
    "RobustFit",
    "Stability",
    "Status",
    "Study",
    "Tasks",
    "TransferFit",
    "assess",
    "autofit",
    "cross_validate",
    "datasets",
    "dirty",
    "inclusion",
    "l21",
    "lambda_max",
    "lasso",
    "learn_prior",
    "load",
    "losses",
    "make_tasks",
    "metrics",
    "msmtfl",
    "msmtfl_at",
    "multistage",
    "path",
    "penalized",
    "penalties",
    "predict",
    "predict_interval",
    "predict_survival",
    "refine",
    "rmtfl",
    "save",
    "stability_selection",
    "study",
    "tasks_from_moments",
    "tasks_from_scores",
    "thresholds",
    "transfer",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("optax", "pandas", "plots", "sklearn"):
        return importlib.import_module(f"jaxmtfl.{name}")
    raise AttributeError(f"module 'jaxmtfl' has no attribute {name!r}")

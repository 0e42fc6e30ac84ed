"""Sparse multi-task regression in JAX."""

from jaxmtfl import datasets, losses, metrics, penalties, thresholds
from jaxmtfl._base.results import ConvergenceWarning, DirtyFit, Fit, History, RobustFit, Status
from jaxmtfl._models.convex import dirty, l21, penalized, rmtfl
from jaxmtfl._models.lambda_max import lambda_max
from jaxmtfl._models.multistage import lasso, msmtfl, msmtfl_at, multistage
from jaxmtfl._models.prediction import predict
from jaxmtfl._tasks.building import make_tasks
from jaxmtfl._tasks.container import Tasks

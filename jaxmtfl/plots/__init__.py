"""Pictures of fits, predictions and studies. Needs the `plot` extra.

Features and tasks carry the names that `make_tasks` was given; where there are many, the largest
do.
"""

from jaxmtfl._environment import needs_extra

with needs_extra("plot"):
    from jaxmtfl.plots._features import inclusion, row_norms, weights
    from jaxmtfl.plots._predictions import assessment, calibration, survival
    from jaxmtfl.plots._studies import error_by_condition, error_by_lambda, error_by_stage
    from jaxmtfl.plots._tuning import cross_validation, path

__all__ = [
    "assessment",
    "calibration",
    "cross_validation",
    "error_by_condition",
    "error_by_lambda",
    "error_by_stage",
    "inclusion",
    "path",
    "row_norms",
    "survival",
    "weights",
]

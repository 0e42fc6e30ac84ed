"""scikit-learn's `RFE` and `SelectFromModel` take `coef_` to have an entry for each column of X.

They offer an estimator no way to say otherwise, so it has to notice who is calling.
"""

import inspect
from collections.abc import Iterator
from typing import Any

from sklearn.feature_selection import RFE, SelectFromModel

from jaxmtfl._results.failures import warn
from jaxmtfl._sklearn.input_reader import InputReader

_ADVICE = "The estimator selects features itself: use its own get_support or transform."


def refuse_misreading(estimator: InputReader, n_frames: int) -> None:
    """Raise if one of the last callers is a selector that would mistake the columns."""
    task, columns, has_text = estimator.task_column, estimator._columns, any(estimator._levels)
    if task is None and estimator.covariates is None and not has_text:
        return
    callers = dict(_selectors(estimator, n_frames))
    if callers and task not in (None, -1, columns[-1] if columns else -1):
        raise ValueError(
            "coef_ has no entry for the task column, so this selector would take each weight for "
            f"another column's. {_ADVICE} For RFE, put that column last, with task_column=-1."
        )
    if any(isinstance(own, RFE) for own in callers.values()):
        if has_text or estimator.covariates is not None:
            raise ValueError(
                "RFE drops columns by their places, which covariates and the indicators of a text "
                f"column would not keep. {_ADVICE}"
            )
    elif "fit" in callers and (has_text or task is not None):
        message = f"SelectFromModel cannot transform a task column or a text column. {_ADVICE}"
        if "fit_transform" in callers:
            raise ValueError(message)
        warn(message)


def _selectors(estimator: InputReader, n_frames: int) -> Iterator[tuple[str, Any]]:
    """The running methods of selectors that wrap this kind of estimator, each with its selector."""
    frame = inspect.currentframe()
    for _ in range(n_frames + 2):
        if (frame := frame and frame.f_back) and "self" in frame.f_code.co_varnames:
            owner = frame.f_locals.get("self")
            if isinstance(owner, RFE | SelectFromModel) and type(owner.estimator) is type(
                estimator
            ):
                yield frame.f_code.co_name, owner

"""scikit-learn's `RFE` and `SelectFromModel` take `coef_` to have an entry for each column of X.

They offer an estimator no way to say otherwise, so it has to notice who is asking.
"""

import inspect
from collections.abc import Hashable, Sequence
from typing import Any

from sklearn.feature_selection import RFE


def refuse_misreading(
    task_column: Any, covariates: Any, columns: Sequence[Hashable] | None
) -> None:
    """Raise if the caller of the `coef_` property is a selector that would mistake the columns."""
    if task_column is None and covariates is None:
        return
    frames = [inspect.currentframe()]
    for _ in range(3):  # the property, its reader, and the reader's caller
        frames.append(frames[-1] and frames[-1].f_back)
    reader, owner = frames[2:]
    if not (
        reader and owner and reader.f_globals["__name__"].startswith("sklearn.feature_selection")
    ):
        return
    advice = "The estimator selects features itself: use its get_support or transform."
    if task_column not in (None, -1, columns[-1] if columns else -1):
        raise ValueError(
            "coef_ has no entry for the task column, so this selector would take each weight for "
            f"another column's. Put that column last, with task_column=-1. {advice}"
        )
    if covariates is not None and isinstance(owner.f_locals.get("self"), RFE):
        raise ValueError(
            f"RFE drops columns, so the covariates would not keep their places. {advice}"
        )

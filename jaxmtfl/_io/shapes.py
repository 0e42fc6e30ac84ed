"""Whether the arrays of a result belong together."""

from typing import Any

import numpy as np

# The last axes of a field, in any class that has it. What comes before them is the batch.
_AXES = {
    "weights": "dm",
    "intercept": "m",
    "covariate_weights": "qm",
    "features": "d",
    "task_weights": "om",
    "_centre": "p",
    "_scale": "p",
    "_departures": "lo",
    "_mean": "l",
} | dict.fromkeys(("P", "Q", "B", "S", "entries", "weights_std"), "dm")


def disagreement(result: Any) -> str:
    """How they differ in their numbers of features or tasks, or in any batch; else empty."""
    held, sizes = vars(getattr(result, "fit", result)), dict[str, Any]()
    for name in (name for name in _AXES if held.get(name) is not None):
        shape, axes = np.shape(held[name]), _AXES[name]
        own = dict(zip(axes[::-1], shape[::-1], strict=False)) | {"batch": shape[: -len(axes)]}
        if len(shape) < len(axes) or any(sizes.setdefault(k, v) != v for k, v in own.items()):
            return f"{name.lstrip('_')} has the shape {shape}, unlike the other arrays"
    for name, values in held.get("values", {}).items():  # of a study
        if np.shape(values)[: np.ndim(held["status"])] != np.shape(held["status"]):
            return f"the metric {name!r} has the shape {np.shape(values)}, unlike status"
    return ""

"""The progress bar of a long run."""

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 2


def progress_bar(total: int | None, label: str, unit: str, show: bool | None) -> "tqdm":
    """A bar on standard error. By default only a long run has one, and only if someone watches."""
    from tqdm import tqdm  # slow to import, and most calls show no bar

    # Unless `disable` is given, tqdm takes it from $TQDM_DISABLE.
    by_default = show is None and _is_watched()
    when: dict[str, Any] = {"delay": _QUIET_SECONDS} if by_default else {"disable": not show}
    return tqdm(total=total, desc=label, unit=unit, leave=False, **when)


def _is_watched() -> bool:
    """Whether standard error is a terminal, or the output of a notebook's cell."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()

"""Optional dependencies."""

import importlib
from types import ModuleType


def require_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of jaxmtfl needs {module}. Install the {extra!r} extra: "
            f'pip install ".[{extra}]" in a checkout of jaxmtfl.'
        ) from error

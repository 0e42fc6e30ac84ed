"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Make a failed import say how to install what is missing."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of jaxmtfl needs {error.name}. Install the extra jaxmtfl[{extra}]: "
            f'pip install ".[{extra}]" in a checkout of jaxmtfl.',
            name=error.name,
        ) from error

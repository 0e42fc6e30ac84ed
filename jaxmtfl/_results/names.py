"""The names of features and tasks."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from jaxmtfl._results.labelled import C, register_labelled

Levels = tuple[tuple[Hashable, tuple[Any, ...]], ...]
"""Columns, each with its levels."""


@dataclass(frozen=True)
class Names:
    """The names that a user's tables gave to features and tasks, or `None` without any."""

    features: tuple[Hashable, ...] | None = None
    tasks: tuple[Hashable, ...] | None = None
    dropped: bool = False  # there may have been names
    covariates: tuple[Hashable, ...] | None = None
    levels: Levels = ()  # of the columns whose indicators are features
    covariate_levels: Levels = ()
    variants: str | None = None  # of genotypes, as `variants.described` gives them


class ModelName(str):
    """The type that pickles of 0.2.0 and 0.3.0 give the name of a fit's model."""


def listed(names: Sequence[Hashable], limit: int = 6) -> str:
    """The first few names, for a message."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(repr, names[:limit])) + rest


def register_named(template: Callable[[Any], Any], n_axes: int = 1) -> Callable[[C], C]:
    """`register_labelled` for a class with the field `_names`."""
    return register_labelled("_names", Names(dropped=True), template, n_axes, Names().__ne__)

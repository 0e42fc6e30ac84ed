"""Pairing columns and tasks by their names, and warning where only positions can pair them."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from itertools import product
from typing import Any

from jaxmtfl._data.tables.frames import is_labelled
from jaxmtfl._data.values import plain
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import listed

Labels = Sequence[Hashable]


def comparable(names: Iterable[Hashable]) -> list[Hashable]:
    """The names in a form that is equal, and hashes alike, after a file or a pickle."""

    def key(name: Any) -> Hashable:
        if isinstance(name, tuple):
            return tuple(map(key, name))
        name = plain(name)
        # In the hour that a clock change repeats, a time does not match itself in another zone.
        return name.astimezone(UTC) if isinstance(name, datetime) and name.tzinfo else name

    return [name if type(name) in (str, int) else key(name) for name in names]


def places_of(wanted: Labels, found: Labels) -> list[int] | None:
    """Where each wanted name is among those found, unless one is absent or ambiguous."""
    if tuple(wanted) == tuple(found):
        return list(range(len(found)))
    wanted, found = comparable(wanted), comparable(found)
    counts, place = Counter(found), {name: at for at, name in enumerate(found)}
    if len(set(wanted)) < len(wanted) or any(counts[name] != 1 for name in wanted):
        return None
    return [place[name] for name in wanted]


def match(wanted: Labels, found: Labels, kind: str, wanter: str, holder: str) -> list[int]:
    """`places_of`, or else equally many names by position, with a warning.

    Args:
        wanted: The names to look for.
        found: The names to look among.
        kind: What they name, in the plural.
        wanter: Whose `wanted` are, for the messages.
        holder: Whose `found` are.
    """
    places = places_of(wanted, found)
    if places is not None:
        return places
    absent, extra = _without(wanted, found), _without(found, wanted)
    if absent:
        fault = f"{holder} lacks the {kind} {listed(absent)} of {wanter}"
        fault += f", and has {listed(extra)}" if extra else ""
    else:
        counts = (Counter(wanted) | Counter(found)).items()
        repeated = [name for name, count in counts if count > 1]
        fault = f"Several {kind} of {holder} or {wanter} are named {listed(repeated)}"
    fault = re.sub("^the", "The", fault)
    if len(wanted) != len(found):
        raise ValueError(f"{fault}. Give both the same {kind}.")
    warn(f"{fault}, so the {kind} are paired by position. Give both the same names.")
    return list(range(len(found)))


def are_disjoint(names: Labels, others: Labels) -> bool:
    """Whether they have no name in common."""
    return set(comparable(names)).isdisjoint(comparable(others))


def task_columns(name: str, columns: Labels, tasks: Labels | None) -> list[int]:
    """A table's columns in the order of `tasks` if they are named after them, else in their own."""
    if tasks is None or len(tasks) != len(columns) or are_disjoint(tasks, columns):
        return list(range(len(columns)))
    return match(tasks, columns, "columns", "the targets", name)


def in_order(name: str, values: Mapping[Hashable, Any], tasks: Labels | None) -> list[Any]:
    """The values of a dict with an entry for each task, in the order of `tasks` if given."""
    if tasks is None:
        return list(values.values())
    by_key, keys = dict(zip(comparable(values), values.values(), strict=True)), comparable(tasks)
    if set(by_key) != set(keys):
        raise ValueError(
            f"{name} has the tasks {listed(list(values))}, but must have {listed(tasks)}: they "
            f"differ in {listed(_without(tasks, list(values)) + _without(list(values), tasks))}."
        )
    return [by_key[key] for key in keys]


def series_as_dict(value: Any, tasks: Labels | None) -> Any:
    """A Series with an array for each task, as from `groupby`, as a dict; else `value`."""
    if tasks and is_labelled(value) and set(comparable(value.index)) == set(comparable(tasks)):
        return dict(value.items())
    return value


def warn_of_row_order(**arguments: Any) -> None:
    """Warn if two pandas objects, whose rows go by position, order the same labels differently."""
    warn_of_index_order(indexes_of(arguments))


def indexes_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The index of each argument that has one."""
    return {name: value.index for name, value in arguments.items() if is_labelled(value)}


def warn_of_index_order(indexes: Mapping[str, Any]) -> None:
    """`warn_of_row_order` of the indexes themselves. The first may be a list."""
    pairs = list(indexes.items())
    for (first_name, first), (name, index) in product(pairs[:1], pairs[1:]):
        if len(index) != len(first) or index.equals(first):
            continue
        shared = set(index) & set(first)
        # Row numbers overlap with those of any shuffled subset, so there all must be the same.
        are_ids = all(list(own) != list(range(len(own))) for own in (index, first))
        is_alike = set(index) == set(first) or (are_ids and 2 * len(shared) > len(set(first)))
        if is_alike and any(
            a != b and not shared.isdisjoint((a, b)) for a, b in zip(index, first, strict=True)
        ):
            same = "the same" if set(index) == set(first) else "mostly the same"
            warn(
                f"The index of {name} has {same} labels as that of {first_name}, in another "
                f"order. Rows are paired by position: to pair them by label, reindex {name}."
            )


def _without(names: Labels, others: Labels) -> list[Hashable]:
    known = set(comparable(others))
    return [name for name, key in zip(names, comparable(names), strict=True) if key not in known]

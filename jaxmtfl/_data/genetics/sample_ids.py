"""Bringing traits, covariates and labels into the order of a PLINK file's samples, by their ids."""

import numbers
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmtfl._data.genetics.genotypes import Genotypes, has_all_samples, sample_ids
from jaxmtfl._data.input_arrays import is_sequence
from jaxmtfl._data.name_match import in_order
from jaxmtfl._data.tables.frames import Table, is_dict, is_labelled
from jaxmtfl._data.values import is_missing, plain
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import listed

FAM = "the .fam file"
"""The key of a task's `sample_ids` among its row indexes."""

_NO_FAMILY = {0, "0", None}  # plink2 writes 0

Ids = Sequence[tuple[str, str]]


def in_order_of_samples(X: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments that are laid out like y, with the rows of any genotypes in X."""

    def aligned(name: str, value: Any, design: Any) -> Any:
        if not isinstance(design, Genotypes) or value is None:
            return value
        if is_dict(value):
            return {key: aligned(name, own, design) for key, own in value.items()}
        return by_id(name, value, sample_ids(design), has_all_samples(design))

    designs = _designs(X)
    if not any(isinstance(design, Genotypes) for design in designs):
        return dict(arguments)
    if isinstance(X, Genotypes):
        return {name: aligned(name, value, X) for name, value in arguments.items()}
    found = dict(arguments)
    keys: Any = next((list(own) for own in (X, arguments.get("y", ())) if is_dict(own)), None)
    for name, value in arguments.items():
        parts = in_order(name, value, keys) if is_dict(value) else value
        if is_sequence(parts) and len(parts) == len(designs):
            parts = [aligned(name, *pair) for pair in zip(parts, designs, strict=True)]
            found[name] = dict(zip(keys or value, parts, strict=True)) if is_dict(value) else parts
    return found


def row_indexes_of(X: Any) -> dict[int, dict[str, Ids]]:
    """By their numbers, those of the designs that are genotypes."""
    designs = enumerate(_designs(X))
    return {at: {FAM: sample_ids(own)} for at, own in designs if isinstance(own, Genotypes)}


def by_id(name: str, value: Any, ids: Ids, is_whole_file: bool = False) -> Any:
    """A table or Series with a row for each id, if it carries ids; a gap where it lacks one."""
    table = Table.of(value)
    levels, id_places, is_declared = _id_levels(value, table)
    if not levels:
        return value
    own, wanted = _keys(levels, ids)
    if len(levels) == 2 and any({key[0] for key in keys} <= _NO_FAMILY for keys in (own, wanted)):
        own, wanted = _keys(levels[1:], ids)
    elif (
        len(levels) == 2
        and set(own).isdisjoint(wanted)
        and not {k[1] for k in own}.isdisjoint(k[1] for k in wanted)
    ):
        raise ValueError(
            f"{name} has IIDs of X, but with another FID, such as {levels[0][0]!r} and not "
            f"{ids[0][0]!r}. Correct the FID, or leave it out to match by IID alone."
        )
    shared, n_fewer = set(own) & set(wanted), min(len(set(own)), len(set(wanted)))
    # Numbers without a name may only count the rows, as after a shuffle or a filter.
    may_count = not is_declared and value.index.names == [None] and all(map(_is_number, levels[0]))
    if not shared or (may_count and (len(shared) < n_fewer or (0,) in set(own) - shared)):
        if is_declared or len(own) != len(ids):
            raise ValueError(
                f"{name} has ids such as {listed(levels[-1], 3)}, but X has samples such as "
                f"{listed([iid for _, iid in ids], 3)}. Give it the ids of the .fam file, as a "
                "column or an index named IID."
            )
        if shared or not may_count:
            warn(f"The index of {name} is not the ids of X, so rows are paired by position.")
        return value

    if own != wanted or len(set(wanted)) < len(set(ids)):
        _require_one_meaning(name, own, wanted, ids)
    if absent := [iid for key, (_, iid) in zip(wanted, ids, strict=True) if key not in shared]:
        warn(
            f"{name} lacks {len(absent)} of the samples of X, which get no value: {listed(absent)}."
        )
    extra = [label for key, label in zip(own, levels[-1], strict=True) if key not in shared]
    if extra and is_whole_file:
        warn(f"X lacks {len(extra)} of the samples of {name}, which are not used: {listed(extra)}.")
    place = {key: row for row, key in enumerate(own)}
    rows = np.array([place.get(key, -1) for key in wanted] if own != wanted else range(len(own)))
    if table is None:
        return value.reset_index(drop=True).reindex(rows).reset_index(drop=True)
    return table.without(id_places).at_rows(rows)


def _designs(X: Any) -> list[Any]:
    return list(X.values()) if is_dict(X) else list(X) if is_sequence(X) else [X]


def _id_levels(value: Any, table: Table | None) -> tuple[list[list[Any]], list[int], bool]:
    """Any FIDs and the IIDs, the columns that hold them, and whether their names say so."""
    index = value.index if is_labelled(value) else None
    in_index = {} if index is None else {_role(n): at for at, n in enumerate(index.names)}
    in_columns = {} if table is None else {_role(n): at for at, n in enumerate(table.names)}
    found = {}
    for role in ("FID", "IID"):
        if table is not None and role in in_columns:
            found[role] = table.column(in_columns[role]).to_list()
        elif index is not None and role in in_index:
            found[role] = index.get_level_values(in_index[role]).tolist()
    places = [in_columns[role] for role in ("FID", "IID") if role in in_columns]
    if "IID" in found:
        return list(found.values()), places, True
    if index is None or index.nlevels > 2:
        return [], [], False
    levels = [index.get_level_values(level).tolist() for level in range(index.nlevels)]
    is_default = index.name is None and levels == [list(range(len(index)))]
    return [] if is_default else levels, places, False


def _role(name: Hashable) -> str:
    return str(name).upper().removeprefix("#")


def _keys(levels: list[list[Any]], ids: Ids) -> tuple[list[tuple], list[tuple]]:
    """The labels and the ids in one form. Where `read_csv` has made numbers, 7 is the id "007"."""
    own, wanted = [], []
    for labels, texts in zip(levels, list(zip(*ids, strict=True))[-len(levels) :], strict=True):
        labels = [None if is_missing(label) else plain(label) for label in labels]
        read: Any = _as_number if any(map(_is_number, labels)) else str
        own.append([None if label is None else read(label) for label in labels])
        wanted.append(list(map(read, texts)))
    return list(zip(*own, strict=True)), list(zip(*wanted, strict=True))


def _require_one_meaning(name: str, own: list[tuple], wanted: list[tuple], ids: Ids) -> None:
    """Raise if a key that both have stands for several rows of the table, or several people."""
    rows, people = Counter(own), Counter(key for key, _ in set(zip(wanted, ids, strict=True)))
    if keys := [key for key in rows if people[key] and max(rows[key], people[key]) > 1]:
        raise ValueError(
            f"The ids {listed([' '.join(map(str, key)) for key in keys])} are ambiguous, as they "
            f"repeat in {name} or in the .fam file. Give {name} one row a sample, with both FID "
            "and IID, as text."
        )


def _is_number(label: Any) -> bool:
    return isinstance(label, numbers.Real)


def _as_number(text: Any) -> Hashable:
    return int(text) if isinstance(text, str) and text.removeprefix("-").isdecimal() else text

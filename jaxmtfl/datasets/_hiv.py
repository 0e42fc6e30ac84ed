"""HIV drug resistance, from the mutations of the reverse transcriptase."""

import contextlib
import csv
import hashlib
import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple, overload

import numpy as np

from jaxmtfl._data.container import Tasks
from jaxmtfl._data.make_tasks import make_tasks
from jaxmtfl._docstrings import documented
from jaxmtfl._results.names import Names
from jaxmtfl.datasets._download import download

_URL = (
    "https://raw.githubusercontent.com/manirath/BigData/e47ca2a4d1b3761c916af6806a803794cb6a0758/"
)
_FILE, _CONVERTED = "NRTI_DATA.txt", "hiv.npz"
_SHA256 = "a12fd53dc8e20cb91d3bed58bb1b12e9918e3e5dd1dd27021873c45b559243e4"  # of `_Table`
_DRUGS = "3TC", "ABC", "AZT", "D4T", "DDI", "TDF"
_AMINO_ACIDS = frozenset("ACDEFGHIKLMNPQRSTVWY")
_N_POSITIONS, _LEAST_CARRIERS = 240, 3

Folder = str | os.PathLike[str] | None


class _Table(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    feature_names: np.ndarray
    groups: np.ndarray

    def checksum(self) -> str:
        """Of the features and targets, so that it holds for either file."""
        millionths = np.nan_to_num(1e6 * self.Y, nan=1e9).round()
        numbers = np.column_stack([self.X, millionths])
        names = " ".join(self.feature_names).encode()
        return hashlib.sha256(names + numbers.astype("<i8").tobytes()).hexdigest()


@overload
def load_hiv(folder: Folder = None, *, return_groups: Literal[False] = False) -> Tasks: ...
@overload
def load_hiv(
    folder: Folder = None, *, return_groups: Literal[True]
) -> tuple[Tasks, np.ndarray]: ...
@documented()
def load_hiv(
    folder: Folder = None, *, return_groups: bool = False
) -> Tasks | tuple[Tasks, np.ndarray]:
    """Six drugs as tasks: log₁₀ fold resistance of 1,087 isolates, NaN where it was not measured.

    The 440 features, named like `"184V"`, are 1 where an isolate has that amino acid at that
    position. The data is attributed to the Stanford HIV Drug Resistance Database (Rhee, Shafer
    et al.), and its licence is unknown.

    Args:
        folder: Holds `NRTI_DATA.txt`, or `hiv.npz` as in the manual. Without it the table (1 MB)
            is downloaded once, checked against a checksum of its contents, and kept in the user's
            cache folder or in `$JAXMTFL_CACHE`. A failed download is tried twice more.
        return_groups: Also give each row's patient, for `groups=`.

    Returns:
        The tasks, on one shared design. With `return_groups`, also the `(n,)` patients.

    Raises:
        OSError: If the file is missing, cannot be downloaded, or arrives changed.
        ValueError: If the file in `folder` is not such a table.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> tasks, patient = mtfl.datasets.load_hiv(return_groups=True)  # doctest: +SKIP
    """
    table = _downloaded() if folder is None else _read(_find(Path(folder).expanduser()))
    names = Names(tuple(table.feature_names.tolist()), _DRUGS)
    tasks = replace(make_tasks(table.X, table.Y), _names=names)
    return (tasks, table.groups) if return_groups else tasks


def _how_to_supply() -> str:
    return f"Put {_URL}{_FILE} in a folder, and call load_hiv(folder)."


def _find(folder: Path) -> Path:
    for path in folder / _FILE, folder / _CONVERTED:
        if path.is_file():
            return path
    raise FileNotFoundError(f"{folder} lacks {_FILE}. {_how_to_supply()}")


def _downloaded() -> _Table:
    for _ in range(2):  # a damaged file in the cache is fetched anew
        (path,) = download("the HIV data", _URL, {_FILE: None}, _how_to_supply())
        with contextlib.suppress(ValueError):
            if (table := _read(path)).checksum() == _SHA256:
                return table
        path.unlink()
    raise OSError(f"The download of {_FILE} has not the known SHA256 checksum. {_how_to_supply()}")


def _read(path: Path) -> _Table:
    try:
        if path.name != _CONVERTED:
            return _parse(path)
        with np.load(path) as arrays:
            return _Table(*(arrays[name] for name in _Table._fields))
    except Exception as error:  # the errors of csv, zipfile and NumPy share no narrower base
        raise ValueError(f"{path} is not the HIV table ({error!r}). {_how_to_supply()}") from error


def _parse(path: Path) -> _Table:
    """A cell lists every amino acid found in place of the usual one, or has some other sign."""
    with path.open(encoding="latin-1", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    places = range(1, _N_POSITIONS + 1)
    found = [{(p, acid) for p in places for acid in {*row[f"p{p}"]} & _AMINO_ACIDS} for row in rows]
    carriers = Counter(mutation for own in found for mutation in own)
    kept = sorted(mutation for mutation, count in carriers.items() if count >= _LEAST_CARRIERS)
    if not kept:
        raise ValueError("it has no mutations")
    cells = [[row[f"foldLog10_{drug}"] for drug in _DRUGS] for row in rows]
    return _Table(
        X=np.array([[mutation in own for mutation in kept] for own in found]),
        Y=np.array([[np.nan if cell == "NA" else float(cell) for cell in own] for own in cells]),
        feature_names=np.array([f"{place}{acid}" for place, acid in kept]),
        groups=np.unique([row["ptid"] for row in rows], return_inverse=True)[1],
    )

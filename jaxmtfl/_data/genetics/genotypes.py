"""`read_plink`: genotypes in PLINK files, as a matrix that is read only when it is needed."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxmtfl._data.genetics import plink_files
from jaxmtfl._data.genetics.plink_files import BedFile
from jaxmtfl._data.genetics.variants import described, pair_variants, spelled_id
from jaxmtfl._docstrings import documented
from jaxmtfl._environment import require_memory
from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import Names, listed

_BY_ROW = "samples", "families", "_rows"
_BY_COLUMN = (
    "variants",
    "chromosomes",
    "positions",
    "alleles",
    "other_alleles",
    "_columns",
    "_is_swapped",
)
Prefix = str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Genotypes:
    """`(samples, variants)` counts of each variant's first allele, as `read_plink` gives them.

    `X[rows]` and `X[:, columns]` choose by position, by id or by a mask, and read nothing.
    `np.asarray(X)` reads floats, with NaN for a missing genotype.
    """

    samples: np.ndarray
    """The id of each row, its IID."""
    families: np.ndarray
    """The id of each row's family, its FID."""
    variants: np.ndarray
    """The id of each column. In place of `.`, it is `chromosome:position:allele:allele`."""
    chromosomes: np.ndarray
    """That of each column."""
    positions: np.ndarray
    """That of each column, in base pairs."""
    alleles: np.ndarray
    """The allele that each column counts: the fifth column of the `.bim` file."""
    other_alleles: np.ndarray
    """The sixth."""
    _files: tuple[BedFile, ...]
    _rows: np.ndarray
    _columns: np.ndarray  # among those of all files
    _is_swapped: np.ndarray  # whether a column counts the allele that its file does not

    ndim = 2
    dtype = np.dtype(float)

    @classmethod
    def open(cls, bed: Path) -> "Genotypes":
        """Those of one file set."""
        families, samples = plink_files.read_fam(plink_files.sibling(bed, "fam")).T
        table = plink_files.read_bim(plink_files.sibling(bed, "bim"))
        for row in np.flatnonzero(table[:, 0] == "."):
            table[row, 0] = spelled_id(*table[row, 1:])
        file = BedFile.open(bed, (len(samples), len(table)))
        plink_files.check_last_samples(bed, *file.shape)
        return cls(
            samples=samples,
            families=families,
            variants=table[:, 0],
            chromosomes=table[:, 1],
            positions=table[:, 2].astype(int),
            alleles=table[:, 3],
            other_alleles=table[:, 4],
            _files=(file,),
            _rows=np.arange(len(samples)),
            _columns=np.arange(len(table)),
            _is_swapped=np.zeros(len(table), bool),
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of samples and variants."""
        return len(self.samples), len(self.variants)

    @property
    def size(self) -> int:
        """Their product."""
        return len(self.samples) * len(self.variants)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, key: Any) -> "Genotypes":
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if np.isscalar(rows) or np.isscalar(columns):
            raise TypeError("Index genotypes by slices, lists or masks, as in X[:, [0]].")
        rows, columns = _places(rows, self.samples), _places(columns, self.variants)
        by_row = {name: getattr(self, name)[rows] for name in _BY_ROW}
        return replace(
            self, **by_row, **{name: getattr(self, name)[columns] for name in _BY_COLUMN}
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.size > 2**24:
            require_memory(8 * self.size, "These genotypes")
        starts = np.cumsum([0, *(file.shape[1] for file in self._files)])
        owners = np.searchsorted(starts, self._columns, side="right") - 1
        counts = np.empty(self.shape, order="F")
        for owner in np.unique(owners):
            own = owners == owner
            part = self._files[owner].read(self._rows, self._columns[own] - starts[owner])
            if own.all():
                counts = part
            else:
                counts[:, own] = part
        counts[:, self._is_swapped] = 2 - counts[:, self._is_swapped]
        return counts.astype(dtype or float, copy=False)

    def __repr__(self) -> str:
        files = str(self._files[0].path) + f" and {len(self._files) - 1} more" * (
            len(self._files) > 1
        )
        return f"Genotypes({len(self.samples)} samples, {len(self.variants)} variants, {files})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_file" in state:  # an old pickle, of one file and with only the counted alleles
            whole = Genotypes.open(state["_file"])
            if whole.shape != tuple(state["_size"]):
                raise plink_files.changed(state["_file"])
            today = whole[state["_rows"], state["_columns"]]
            if (today.alleles != state["alleles"]).any():
                raise plink_files.changed(state["_file"])
            state = vars(today) | {"variants": state["variants"]}
        vars(self).update(state)


def sample_ids(X: Genotypes) -> list[tuple[str, str]]:
    """Each row's FID and IID."""
    return list(zip(X.families, X.samples, strict=True))


def has_all_samples(X: Genotypes) -> bool:
    """Whether no row of the files was left out."""
    return len(X) >= X._files[0].shape[0]


def variant_names(X: Genotypes) -> Names:
    """What a fit remembers of the columns."""
    variants = zip(X.chromosomes, X.positions, X.alleles, X.other_alleles, strict=True)
    return Names(tuple(X.variants), variants=described(variants))


def recoded_like(X: Genotypes, wanted: Names, wanter: str, holder: str) -> tuple[Genotypes, Names]:
    """The wanted variants, counting the wanted alleles; and their names, with alleles learned."""
    places, is_swapped, known = pair_variants(wanted, variant_names(X), wanter, holder)
    X = X[:, places]
    alleles: dict[str, Any] = {
        "alleles": np.where(is_swapped, X.other_alleles, X.alleles),
        "other_alleles": np.where(is_swapped, X.alleles, X.other_alleles),
    }
    return replace(X, **alleles, _is_swapped=X._is_swapped ^ is_swapped), known


def side_by_side(parts: Sequence[Genotypes]) -> Genotypes:
    """Whole file sets of the same samples as one, in the first one's order of rows."""
    first, files = sample_ids(parts[0]), []
    for part in parts:
        (file,), own = part._files, sample_ids(part)
        place = {sample: row for row, sample in enumerate(own)}
        if own != first and (len(own) != len(place) or sorted(own) != sorted(first)):
            raise ValueError(
                f"{file.path} has other samples than {parts[0]._files[0].path}. File sets are put "
                "side by side, so give them the same ones."
            )
        files.append(
            file if own == first else replace(file, rows=np.array([place[s] for s in first]))
        )
    joined = {name: np.concatenate([getattr(own, name) for own in parts]) for name in _BY_COLUMN}
    joined["_columns"] = np.arange(len(joined["variants"]))
    return replace(parts[0], **joined, _files=tuple(files))


def _places(key: Any, ids: np.ndarray) -> Any:
    """An index in which any ids have become positions."""
    if isinstance(key, slice) or np.asarray(key).dtype.kind not in "OUT":
        return key
    wanted, counts = np.asarray(key).tolist(), Counter(ids)
    if faulty := [each for each in wanted if counts[each] != 1]:
        raise KeyError(
            f"The ids {listed(faulty)} are absent from the genotypes, or repeat in them."
        )
    place = {each: at for at, each in enumerate(ids)}
    return np.array([place[each] for each in wanted], int)


@documented()
def read_plink(prefix: Prefix | Iterable[Prefix]) -> Genotypes:
    """The genotypes in `prefix.bed`, `.bim` and `.fam`, as an X. Needs the `plink` extra.

    `make_tasks` takes the variants' ids as the features' names, fills a missing genotype with its
    variant's mean, and streams a large file from the disk. A table or Series that carries the
    samples' ids is matched by them, and an array goes by position.

    Args:
        prefix: The files' name without its ending. Or a list of such names, as one for each
            chromosome, whose variants are put side by side.

    Returns:
        A matrix of samples by variants, which counts alleles and stays on the disk. Its rows have
        `families` and `samples`, the FID and the IID. Its columns have `variants`, `chromosomes`,
        `positions`, `alleles` (the counted ones, from the fifth column of the `.bim` file) and
        `other_alleles`. The id `.` becomes `chromosome:position:allele:allele`. `X[rows]` and
        `X[:, columns]` take slices, positions, ids or masks, and read nothing. `np.asarray(X)`
        gives floats, with NaN for a missing genotype.

    Raises:
        FileNotFoundError: If one of the three files is absent.
        ValueError: If one is truncated, or they do not belong together.

    Examples:
        >>> import jaxmtfl as mtfl
        >>> X = mtfl.datasets.read_plink("study")  # doctest: +SKIP
    """
    prefixes = [prefix] if isinstance(prefix, str | os.PathLike) else list(prefix)
    if not prefixes:
        raise ValueError("prefix lists no file set. Give at least one.")
    X = side_by_side([Genotypes.open(_bed_of(own)) for own in prefixes])
    if left_out := X.variants[X.positions < 0].tolist():
        warn(f"As in PLINK, variants with a negative position are left out: {listed(left_out)}.")
    return X[:, X.positions >= 0] if left_out else X


def _bed_of(prefix: Prefix) -> Path:
    stem = os.path.abspath(prefix).removesuffix(".bed")
    files = [Path(f"{stem}.{suffix}") for suffix in ("bed", "bim", "fam")]
    for file in (file for file in files if not file.is_file()):
        advice = " Convert the .pgen with plink2 --make-bed." * Path(f"{stem}.pgen").is_file()
        raise FileNotFoundError(f"{file} does not exist.{advice}")
    return files[0]

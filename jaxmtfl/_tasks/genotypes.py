"""Genotypes in a PLINK file, as a matrix that is read only when it is needed."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxmtfl._extras import needs_extra
from jaxmtfl._memory import require_memory

_MAGIC = b"\x6c\x1b\x01"


@dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    """`(samples, variants)` counts of each variant's first allele, as `read_plink` gives them.

    `X[rows]` and `X[:, columns]` choose by position or by a mask, and read nothing.
    `np.asarray(X)` reads floats, with NaN for a missing genotype.
    """

    samples: np.ndarray
    """The id of each row."""
    variants: np.ndarray
    """The id of each column."""
    alleles: np.ndarray
    """The allele that each column counts: the fifth column of the `.bim` file."""
    _file: Path
    _size: tuple[int, int]  # of the whole file
    _rows: np.ndarray
    _columns: np.ndarray

    ndim = 2
    dtype = np.dtype(float)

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
        by_row = {name: getattr(self, name)[rows] for name in ("samples", "_rows")}
        by_column = {k: getattr(self, k)[columns] for k in ("variants", "alleles", "_columns")}
        return replace(self, **by_row, **by_column)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.size > 2**24:
            require_memory(8 * self.size, "These genotypes")
        check_bed(self._file, *self._size)
        bed = open_bed(self._file, iid_count=self._size[0], sid_count=self._size[1])
        counts = bed.read((self._rows, self._columns), "float64", num_threads=1)
        return counts.astype(dtype or float, copy=False)

    def __repr__(self) -> str:
        return (
            f"Genotypes({len(self.samples)} samples, {len(self.variants)} variants, {self._file})"
        )


def open_bed(file: Path, **settings: Any) -> Any:
    """bed-reader's handle on a file that `check_bed` vouches for."""
    with needs_extra("plink"):
        import bed_reader

    return bed_reader.open_bed(file, skip_format_check=True, **settings)


def check_bed(file: Path, n_samples: int, n_variants: int) -> None:
    """Raise unless a `.bed` file holds a matrix of this size."""
    with file.open("rb") as stream:
        if stream.read(len(_MAGIC)) != _MAGIC:
            raise ValueError(
                f"{file} is not a PLINK .bed file with a record for each variant. Write it again "
                "with plink2 --make-bed."
            )
        size = stream.seek(0, os.SEEK_END)
    if size != (expected := len(_MAGIC) + n_variants * -(-n_samples // 4)):
        raise ValueError(
            f"{file} has {size:,} bytes, but the {n_samples:,} samples of its .fam and the "
            f"{n_variants:,} variants of its .bim need {expected:,}. One of them is truncated, or "
            "belongs to another file set."
        )


def require_same_alleles(designs: list[Any]) -> None:
    """Raise if tasks' genotypes, whose variants are in one order, count different alleles."""
    files = [own for own in designs if isinstance(own, Genotypes)]
    for own in files[1:]:
        for place in np.flatnonzero(own.alleles != files[0].alleles):
            raise ValueError(
                f"{own._file} counts the allele {own.alleles[place]} of {own.variants[place]}, but "
                f"{files[0]._file} counts another. Write both alike, as by plink2 --alt1-allele."
            )

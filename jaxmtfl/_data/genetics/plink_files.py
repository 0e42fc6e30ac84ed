"""The three files of a PLINK file set."""

import os
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jaxmtfl._environment import needs_extra
from jaxmtfl._results.failures import warn

_MAGIC = b"\x6c\x1b\x01"
_N_COLUMNS = 6
_N_INSPECTED, _LEAST_INSPECTED = 1000, 30  # variants
_MOST_READ, _N_SAMPLED = 2**24, 4096  # bytes; of a longer .bed file, the checksum takes a sample


@dataclass(eq=False)
class BedFile:
    """A `.bed` file, which is read only while it is as it was when it was opened."""

    path: Path
    shape: tuple[int, int]
    checksum: int
    rows: np.ndarray | None = None  # where it has the first file's samples, if in another order
    _stamp: Any = field(default=None, init=False)  # of the files, when they were last checked

    @classmethod
    def open(cls, path: Path, shape: tuple[int, int]) -> "BedFile":
        """Raise unless it holds a matrix of this shape."""
        _check_size(path, *shape)
        return cls(path, shape, _checksum(path))

    def read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Counts of the first allele, with NaN for a missing genotype."""
        with needs_extra("plink"):
            import bed_reader

        _check_size(self.path, *self.shape)
        self._require_unchanged()
        counts = {"iid_count": self.shape[0], "sid_count": self.shape[1]}
        bed = bed_reader.open_bed(self.path, skip_format_check=True, **counts)
        rows = rows if self.rows is None else self.rows[rows]
        return bed.read((rows, columns), "float64", num_threads=1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _stamp=None)
        self._require_unchanged()

    def _require_unchanged(self) -> None:
        try:
            stamp = [os.stat(file).st_mtime_ns for file in (self.path, sibling(self.path, "bim"))]
            if stamp != self._stamp and _checksum(self.path) != self.checksum:
                raise changed(self.path)
        except OSError as error:
            raise changed(self.path) from error
        self._stamp = stamp


def changed(bed: Path) -> ValueError:
    """The error for a file set that is no longer the one that was opened."""
    return ValueError(f"X is read from {bed}, which is gone or has changed. Restore it.")


def sibling(bed: Path, suffix: str) -> Path:
    """The `.bim` or `.fam` file of a `.bed` file."""
    return bed.with_suffix(f".{suffix}")


def read_fam(file: Path) -> np.ndarray:
    """`(samples, 2)` the FID and the IID. More traits may follow the sixth value."""
    lines = _read_lines(file)
    ((usual, _),) = Counter(map(len, lines.values())).most_common(1)
    _require_width(file, lines, max(usual, _N_COLUMNS))
    return np.array([fields[:2] for fields in lines.values()], object)


def read_bim(file: Path) -> np.ndarray:
    """`(variants, 5)` the id, the chromosome, the position, the counted allele and the other."""
    lines = _read_lines(file)
    # The distance in centimorgans, the third of six values, may be left out.
    is_short = all(len(fields) == _N_COLUMNS - 1 for fields in lines.values())
    _require_width(file, lines, _N_COLUMNS - is_short)
    table = np.array(list(lines.values()), object)[:, [1, 0, -3, -2, -1]]
    for row, number in enumerate(lines):
        try:
            table[row, 2] = int(float(table[row, 2]))  # R writes 100000 as 1e+05
        except (ValueError, OverflowError):
            raise ValueError(
                f"Line {number} of {file} has {table[row, 2]!r} for its position, which comes "
                "before the two alleles."
            ) from None
    return table


def check_last_samples(bed: Path, n_samples: int, n_variants: int) -> None:
    """A byte holds four samples, so the size hides a difference of up to three.

    PLINK pads with 0 and other programs do not, but their padding is the same in every variant.
    """
    width, fam = -(-n_samples // 4), sibling(bed, "fam")
    last_bytes = np.memmap(bed, np.uint8, "r", 3, (n_variants, width))[:, -1]
    last_bytes = np.array(last_bytes[:: max(n_variants // _N_INSPECTED, 1)], int)
    n_bits = 2 * (n_samples - 4 * (width - 1))
    padding = last_bytes[0] >> n_bits << n_bits
    seen = int(np.bitwise_or.reduce(last_bytes ^ padding))
    n_held = 4 * (width - 1) + (seen.bit_length() + 1) // 2
    fault = f"{fam} lists {n_samples:,} samples, but {bed} seems to hold {n_held:,}. "
    if n_held > n_samples:
        raise ValueError(fault + "One of them is truncated, or belongs to another file set.")
    if n_held < n_samples and n_variants >= _LEAST_INSPECTED:
        warn(fault + "Its last has the first allele twice in every variant that was inspected.")


def _check_size(file: Path, n_samples: int, n_variants: int) -> None:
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


def _checksum(bed: Path) -> int:
    """Of the whole `.bim` file too, as a sample would miss a few swapped alleles."""
    with bed.open("rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        contents = stream.read() if size <= _MOST_READ else b""
        for place in range(0, size, size // _N_SAMPLED) if size > _MOST_READ else ():
            stream.seek(place)
            contents += stream.read(16)
    return zlib.crc32(contents, zlib.crc32(sibling(bed, "bim").read_bytes()))


def _read_lines(file: Path) -> dict[int, list[str]]:
    """By their numbers. Not by bed-reader, which would pad a short line in silence."""
    try:
        with file.open(encoding="utf-8-sig") as stream:
            lines = {n: fields for n, fields in enumerate(map(str.split, stream), 1) if fields}
    except UnicodeDecodeError as error:
        raise ValueError(f"{file} is not text in UTF-8. Save it as that.") from error
    if not lines:
        raise ValueError(f"{file} is empty.")
    return lines


def _require_width(file: Path, lines: dict[int, list[str]], width: int) -> None:
    for number, fields in lines.items():
        if len(fields) != width or fields[0].startswith("#"):
            raise ValueError(
                f"Line {number} of {file} is not {width} values, separated by spaces or tabs. An "
                "id has a space in it, or the file is truncated or not PLINK's."
            )

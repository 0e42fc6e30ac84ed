"""Reading PLINK's binary genotypes."""

import os
from pathlib import Path

import numpy as np

from jaxmtfl._results.failures import warn
from jaxmtfl._tasks.genotypes import Genotypes, check_bed

_N_COLUMNS = 6
_N_INSPECTED, _LEAST_INSPECTED = 1000, 30  # variants


def read_plink(prefix: str | os.PathLike[str]) -> Genotypes:
    """The genotypes in `prefix.bed`, `.bim` and `.fam`, as an X. Needs the `plink` extra.

    `make_tasks` takes the variants' ids as the features' names, fills a missing genotype with its
    variant's mean, and streams a large file from the disk. Rows are paired with y by position:
    `X.samples` has their ids.

    Raises:
        FileNotFoundError: If one of the three files is absent.
        ValueError: If one is truncated, or they do not belong together.
    """
    stem = os.path.abspath(prefix).removesuffix(".bed")
    bed, bim, fam = files = [Path(f"{stem}.{suffix}") for suffix in ("bed", "bim", "fam")]
    for file in (file for file in files if not file.is_file()):
        advice = " Convert the .pgen with plink2 --make-bed." * Path(f"{stem}.pgen").is_file()
        raise FileNotFoundError(f"{file} does not exist.{advice}")
    (samples,), (variants, alleles) = _read_columns(fam, 1), _read_columns(bim, 1, 4)
    size = len(samples), len(variants)
    check_bed(bed, *size)
    _check_last_samples(bed, fam, *size)
    return Genotypes(samples, variants, alleles, bed, size, *map(np.arange, size))


def _check_last_samples(bed: Path, fam: Path, n_samples: int, n_variants: int) -> None:
    """A byte holds four samples, so the size hides a difference of up to three. Padding is 0."""
    width = -(-n_samples // 4)
    last_bytes = np.memmap(bed, np.uint8, "r", 3, (n_variants, width))[:, -1]
    seen = int(np.bitwise_or.reduce(last_bytes[:: max(n_variants // _N_INSPECTED, 1)]))
    n_held = 4 * (width - 1) + (seen.bit_length() + 1) // 2
    fault = f"{fam} lists {n_samples:,} samples, but {bed} seems to hold {n_held:,}. "
    if n_held > n_samples:
        raise ValueError(fault + "One of them is truncated, or belongs to another file set.")
    if n_held < n_samples and n_variants >= _LEAST_INSPECTED:
        warn(fault + "Its last has the first allele twice in every variant that was inspected.")


def _read_columns(file: Path, *places: int) -> list[np.ndarray]:
    """Not by bed-reader, which would pad a short line in silence."""
    found = []
    try:
        with file.open(encoding="utf-8-sig") as lines:
            for number, fields in enumerate(map(str.split, lines), 1):
                if fields and (len(fields) < _N_COLUMNS or fields[0].startswith("#")):
                    raise ValueError(
                        f"Line {number} of {file} is not {_N_COLUMNS} values, separated by spaces "
                        "or tabs. The file is truncated, or not PLINK's."
                    )
                found += [[fields[place] for place in places]] if fields else []
    except UnicodeDecodeError as error:
        raise ValueError(f"{file} is not text in UTF-8. Save it as that.") from error
    if not found:
        raise ValueError(f"{file} is empty.")
    return list(np.array(found, object).T)

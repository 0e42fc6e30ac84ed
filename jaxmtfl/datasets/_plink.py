"""Reading PLINK's binary genotypes."""

import os
from collections.abc import Iterable
from pathlib import Path

from jaxmtfl._data.genetics.genotypes import Genotypes, side_by_side
from jaxmtfl._docstrings import documented

Prefix = str | os.PathLike[str]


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
        A matrix of samples by variants, which counts alleles and stays on the disk.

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
    return side_by_side([Genotypes.open(_bed_of(own)) for own in prefixes])


def _bed_of(prefix: Prefix) -> Path:
    stem = os.path.abspath(prefix).removesuffix(".bed")
    files = [Path(f"{stem}.{suffix}") for suffix in ("bed", "bim", "fam")]
    for file in (file for file in files if not file.is_file()):
        advice = " Convert the .pgen with plink2 --make-bed." * Path(f"{stem}.pgen").is_file()
        raise FileNotFoundError(f"{file} does not exist.{advice}")
    return files[0]

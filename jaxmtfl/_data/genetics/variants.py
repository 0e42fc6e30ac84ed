"""Finding the variants of one file in another, by their ids, their positions and their alleles."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import Names, listed

_UNKNOWN = "0", "."  # what PLINK writes for an allele that it never saw
_CHROMOSOMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}


class _Variant(NamedTuple):
    chromosome: str
    position: str
    counted: str
    other: str

    @property
    def locus(self) -> Hashable:
        """`None` if the file does not know it."""
        chromosome = self.chromosome.removeprefix("CHR")
        return (
            None
            if self.position == "0"
            else (_CHROMOSOMES.get(chromosome, chromosome), self.position)
        )

    @property
    def is_indel(self) -> bool:
        """Whether its alleles differ in length. Swapped, they may then be another variant."""
        return len(self.counted) != len(self.other)

    def orientation(self, found: "_Variant") -> int:
        """1 if `found` counts the same allele, -1 if the other one, and 0 if the pairs differ."""
        same, swapped = (
            _agreement(self.counted, a) + _agreement(self.other, b)
            for a, b in ((found.counted, found.other), (found.other, found.counted))
        )
        return 0 if max(same, swapped) < 0 else 1 if same >= swapped else -1


def spelled_id(chromosome: Any, position: Any, *alleles: str) -> str:
    """The id of a variant that has none."""
    return ":".join(map(str, [chromosome, position, *sorted(alleles)]))


def described(variants: Iterable[tuple[Any, ...]]) -> str:
    """A line for each: its chromosome, position, counted allele and other. One text hashes fast."""
    return "\n".join(" ".join(map(str, variant)) for variant in variants).upper()


def pair_variants(
    wanted: Names, found: Names, wanter: str, holder: str
) -> tuple[np.ndarray, np.ndarray, Names]:
    """Where each wanted variant is, whether its alleles are swapped, and all that is known."""
    ids, found_ids = wanted.features or (), found.features or ()
    if ids == found_ids and wanted.variants == found.variants:
        return np.arange(len(ids)), np.zeros(len(ids), bool), wanted
    ours, theirs = _read(wanted), _read(found)
    by_id, by_locus = defaultdict(list), defaultdict(list)
    for place, (name, variant) in enumerate(zip(found_ids, theirs, strict=True)):
        by_id[name].append(place)
        by_locus[variant.locus].append(place)
    by_locus.pop(None, None)
    pairs = list(zip(ids, ours, strict=True))
    if absent := [name for name, own in pairs if not (by_id[name] or by_locus[own.locus])]:
        raise ValueError(f"{holder} lacks the variants {listed(absent)} of {wanter}. Add them.")

    def find(name: Hashable, own: _Variant) -> int:
        named, here = by_id[name], by_locus[own.locus]
        for candidates in ([at for at in named if at in here], named, here):
            # An id that spells the position and the alleles says no more than they do.
            may_swap = not own.is_indel or (
                candidates is not here and str(name).upper() != spelled_id(*own)
            )
            signs = (1, -1) if may_swap else (1,)
            fitting = [at for at in candidates if own.orientation(theirs[at]) in signs]
            if len(fitting) > 1:
                raise ValueError(f"{holder} has the variant {name!r} more than once. Keep one.")
            if fitting:
                return fitting[0]
        other = theirs[(named or here)[0]]
        if any(own.orientation(theirs[at]) for at in here):
            raise ValueError(
                f"{holder} lacks the variant {name!r} of {wanter}. It has its alleles in the other "
                "order there, but so has an insertion beside a deletion. If it is the same "
                "variant, give it one id in both."
            )
        raise ValueError(
            f"The variant {name!r} has the alleles {own.counted} and {own.other} in {wanter}, but "
            f"{other.counted} and {other.other} in {holder}. Bring both to one strand, or leave "
            "it out."
        )

    places = [find(*pair) for pair in pairs]
    uses = Counter(places)
    if shared := [name for name, place in zip(ids, places, strict=True) if uses[place] > 1]:
        raise ValueError(
            f"{holder} has one variant for several of {wanter}: {listed(shared)}. Add the others."
        )
    partners = [theirs[place] for place in places]
    is_swapped = np.array(list(map(_Variant.orientation, ours, partners))) < 0
    loci = (
        (name, own.locus, other.locus) for (name, own), other in zip(pairs, partners, strict=True)
    )
    if moved := [name for name, here, there in loci if here and there and here != there]:
        warn(
            f"The variants {listed(moved)} have other positions in {holder} than in {wanter}. They "
            "are paired by their ids, which is right if only the genome's build differs."
        )
    known = described(map(_completed, ours, partners, is_swapped))
    return np.array(places), is_swapped, replace(wanted, variants=known)


def _read(names: Names) -> list[_Variant]:
    return [_Variant(*line.split()) for line in (names.variants or "").splitlines()]


def _agreement(allele: str, other: str) -> int:
    """A conflict outweighs a match."""
    return 0 if allele in _UNKNOWN or other in _UNKNOWN else 1 if allele == other else -2


def _completed(own: _Variant, found: _Variant, is_swapped: bool) -> _Variant:
    alleles = found[:1:-1] if is_swapped else found[2:]
    pairs = zip(own[2:], alleles, strict=True)
    return _Variant(own.chromosome, own.position, *(b if a in _UNKNOWN else a for a, b in pairs))

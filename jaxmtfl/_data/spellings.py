"""Text that probably means something else: a number, a date, or another label."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from numbers import Real
from typing import Any

from jaxmtfl._results.failures import warn
from jaxmtfl._results.names import listed

FEW_LEVELS = 10

_SIGN = r"[-+−–(]?"
_MONEY = r"(?:[$€£¥₹]|USD|EUR|GBP|CHF)?"
_DIGITS = r"(?:\d+(?:[.,'’ ]\d+)*[.,]?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
_NUMBER = re.compile(rf"""(?:'|=")?{_SIGN} ?{_MONEY} ?{_SIGN}{_DIGITS} ?[%‰]?{_MONEY}[-)"]?""")
_MEASURE = re.compile(rf"[<>≤≥~]?=? ?{_SIGN}{_DIGITS} ?(?:[^\W\d]|°)*(?:/\w+)?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{2,4}|\d{4}-\d\d|\d\d?/\d{4}"
    rf"|(?:\d\d?\.?[- ]?)?{_MONTH}[- ]?(?:\d\d?,? )?\d{{2,4}}"
)
_DATE = re.compile(rf"(?:[a-z]+,? )?(?:{_DAY})(?:[T ,]+\d\d?:\d\d.*)?|\d\d?:\d\d.*", re.IGNORECASE)
_GENOTYPE = re.compile(r"([a-z])\1", re.IGNORECASE)  # in AA, Aa and aa the case does matter


def spells_number(text: Any) -> bool:
    """Whether Python reads it as one."""
    try:
        float(text)
    except (TypeError, ValueError):
        return False
    return True


def disguise_of(values: Collection[Any]) -> str:
    """What most of these different values seem to be, with the mend; empty for plain text."""
    texts = [" ".join(own.split()) for own in values if isinstance(own, str)]
    n_numbers = sum(map(spells_number, values))
    words = [text for text in texts if not spells_number(text)]
    # A few values like "10 mg" or "<50" make good levels.
    kinds = [_NUMBER] + [_MEASURE] * (len(values) > FEW_LEVELS)
    if 2 * len(dates := list(filter(_DATE.fullmatch, words))) > len(values):
        return (
            f"dates or times as text, such as {dates[0]!r}. Parse them, and give a number, such as "
            "the days since the first."
        )
    numbers = [word for word in words if any(kind.fullmatch(word) for kind in kinds)]
    if numbers and 2 * (len(numbers) + n_numbers) > len(values):
        return (
            f"numbers that are written as text, such as {numbers[0]!r}. Read the file with its "
            "decimal= and thousands= marks, and take any units or signs off."
        )
    return ""


def warn_of_twins(labels: Iterable[Any], subject: str) -> None:
    """Warn of different labels that are the same but for their case, spaces, form or type."""
    twins = defaultdict(list)
    for label in labels:
        twins[_plain_form(label)].append(label)
    if found := [tuple(own) for own in twins.values() if len(own) > 1]:
        warn(
            f"{subject} has labels that look alike, but are kept apart: {listed(found, 3)}. If "
            "they mean the same, spell them alike, and give them one type."
        )


def finder(known: Iterable[Hashable]) -> Callable[[Any], Any]:
    """A function from a label to the known one that it is, or else to itself.

    A file whose labels are all digits is read as numbers, so 7 is "7" or "07" if only one is known.
    """
    known = dict.fromkeys(known)
    by_number = defaultdict(list)
    for label in filter(lambda own: isinstance(own, str) and spells_number(own), known):
        by_number[float(label)].append(label)  # type: ignore[arg-type]

    def find(label: Any) -> Any:
        if label in known:
            return label
        if isinstance(label, str):
            is_number = spells_number(label) and float(label) in known
            return float(label) if is_number else label
        texts = by_number.get(float(label), []) if isinstance(label, Real) else []
        return texts[0] if len(texts) == 1 else label

    return find


def _plain_form(label: Any) -> Any:
    if not isinstance(label, str):
        return str(label).removesuffix(".0") if isinstance(label, Real) else label
    text = unicodedata.normalize("NFKC", label)
    text = "".join(filter(str.isprintable, " ".join(text.split()))).removesuffix(".")
    text = re.sub(r"^(\d+)\.0$", r"\1", text)
    return text if _GENOTYPE.fullmatch(text) else text.casefold()

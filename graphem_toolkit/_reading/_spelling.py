"""What one cell of text is: a number, a time or a missing value, as people spell them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from graphem_core import InputError
from graphem_toolkit._common.words import quote

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "missing", "#n/a"}
    | {".", "..", "...", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ":", "\\n"}
)

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Means of three months, each of which stands for the month in its middle.
SEASONS = tuple("djfmamjjasondj"[i : i + 3] for i in range(12))

_MONTH = rf"(?:{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_PAST_THE_HOUR = r":(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
_CLOCK = rf"(\d{{1,2}}){_PAST_THE_HOUR}"
OFFSET = r"(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)"
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_DAYS = [
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}",
    rf"(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ]*)?{_MONTH}[-/. ]*\d{{1,4}}(?:(?:\w\w)?[-/, ]+\d{{2,4}})?",
    rf"\d{{4}}[-/ ]?(?:q[1-4]|{_MONTH})|q[1-4][-/ ]?\d{{4}}|\d{{4}}[-/m]\d\d?|\d\d?[-/]\d{{4}}",
]
DATE = re.compile(
    rf"(?:{WEEKDAY})?(?:{'|'.join(_DAYS)})"
    rf"(?:(?:t|,? +)(?:{_CLOCK}|\d\d?\.\d\d\.\d\d) ?{OFFSET}?)?",
    re.IGNORECASE,
)
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
# A clock, or a duration of any length: 126:00:00, or 5 days 06:00:00.
ELAPSED = re.compile(rf"(?:(\d+) days?,? )?(\d{{1,6}}){_PAST_THE_HOUR}", re.IGNORECASE)
MONTH = re.compile(_MONTH, re.IGNORECASE)
SEASON = re.compile("|".join(SEASONS), re.IGNORECASE)
DOTTED = re.compile(r"([01]?\d|2[0-4])\.([0-5]\d)\.([0-5]\d)")

# The words for the two states of a switch, which are 0 and 1.
SWITCHES = {"off": "on", "no": "yes", "n": "y", "closed": "open", "down": "up", "low": "high"}
SWITCHES |= {"stopped": "running", "inactive": "active", "disabled": "enabled", "absent": "present"}

_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}"
_SYMBOL = re.compile(r"\s*[$€£¥₹%]\s*")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    # Groups of two inside a number are the Indian lakh and crore.
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping}]\d{{2,3}})*[{grouping}]\d{{3}}|\d+"
    mark = re.escape(decimal)
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[ed][-+]?\d+)?")


_NUMBER = {".": _pattern(".", "," + _GROUPING), ",": _pattern(",", "." + _GROUPING)}
_PLAIN = {
    ".": str.maketrans("d", "e", "," + _GROUPING),
    ",": str.maketrans("d,", "e.", "." + _GROUPING),
}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf, "∞": np.inf}


def parse_number(cell: str, decimal: str) -> float | None:
    """Read one cell, such as ``1.234,5``, ``(12)`` or ``$3``; None if it is not a number."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("\N{MINUS SIGN}", "-")
    text = _SYMBOL.sub("", text)
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    if _NUMBER[decimal].fullmatch(text):
        return float(text.translate(_PLAIN[decimal]))
    return _WORDS.get(text.lstrip("+-"))


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def find_decimal(cells: Iterable[str], separator: str) -> str:
    """Tell the decimal mark from the cells that can be read in only one way."""
    votes = {".": 0, ",": 0}
    doubtful = None
    for cell in cells:
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point != comma and ("," in cell or separator == ";"):
            doubtful = cell
    if doubtful and not any(votes.values()):
        raise InputError(
            f"{quote(doubtful)} may have a decimal mark or a thousands separator, and no other "
            "number tells which; pass --decimal . or --decimal , to name the decimal mark."
        )
    return "," if votes[","] > votes["."] else "."


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a time."""
    return bool(is_number(cell) or DATE.fullmatch(cell) or ELAPSED.fullmatch(cell))


def most(facts: Iterable[object]) -> bool:
    """Whether more than half of some facts are true."""
    return sum(1 if fact else -1 for fact in facts) > 0

"""Numbers and missing values, as people spell them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "missing", "#n/a"}
    | {".", "..", "...", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ":", "\\n"}
)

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


def is_numeric(column: pd.Series) -> bool:
    """Whether a column has the type of numbers."""
    return column.dtype.kind in "iuf"


def is_whole(column: pd.Series) -> bool:
    """Whether a column has some numbers, and all are whole."""
    values = column.to_numpy(float, na_value=np.nan) if is_numeric(column) else np.empty(0)
    values = values[~np.isnan(values)]
    return bool(values.size and np.isfinite(values).all() and (values == values.round()).all())


def is_text(column: pd.Series) -> bool:
    """Whether most cells are words, to judge by some from all over the column."""
    if column.dtype.kind not in "OU":
        return False
    cells = column.dropna()
    cells = cells.iloc[:: len(cells) // 50 + 1]
    words = [isinstance(c, str) and not is_number(re.sub(r"^[<>]| \D\S*$", "", c)) for c in cells]
    return 2 * sum(words) > len(words)


def floats(column: pd.Series) -> pd.Series:
    """A column as floats, with NaN for what is not a number."""
    readable = column.dtype.kind in "biufOU" and not isinstance(column.dtype, pd.PeriodDtype)
    return pd.to_numeric(column if readable else column.astype(str), errors="coerce").astype(float)


def mostly_numbers(column: pd.Series) -> pd.Series:
    """The column as floats if it is numbers but for a few cells, so that those can be reported."""
    if column.dtype.kind not in "OU":
        return column
    values = floats(column)
    return values if values.notna().mean() > 0.5 else column

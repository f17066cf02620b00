"""Numbers and missing values, as people spell them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from graphem_core import InputError
from graphem_toolkit._common.words import count, quote, some
from graphem_toolkit._reading._log import Log

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "missing", "#n/a"}
    | {".", "..", "...", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", "\\n"}
)

_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}"
_SYMBOL = re.compile(r"\s*[$€£¥₹%]\s*")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_UNIT = re.compile(r"(.*\d) ([^\W\d][^\s]*|°\w)")
_CODE = re.compile(r"-?9{2,}(\.9+)?|-9\.9+|-?(8{4,}|7{4,}|3276[78])|-?[\d.]+e\+(20|3\d)")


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


def to_numbers(column: pd.Series, decimal: str, log: Log) -> pd.Series | None:
    """Convert a column that holds text; None if there is no number in it at all.

    Missing cells are NaN already. A word among numbers is an error.
    """
    codes, cells = pd.factorize(column)
    values = [_to_number(cell, decimal) for cell in cells]
    if cells.size and all(value is None for value in values):
        units = [_UNIT.fullmatch(str(cell)) for cell in cells]
        if len({unit and unit[2] for unit in units}) == 1 and units[0]:
            values = [unit and parse_number(unit[1], decimal) for unit in units]
        if all(value is None for value in values) and not is_number(str(cells[0])):
            return None
    if None in values:
        bad = np.isin(codes, [i for i, value in enumerate(values) if value is None])
        raise InputError(_stray_message(column[bad], log))
    # A missing cell has the code -1, which picks the NaN at the end.
    return pd.Series(np.array([*values, np.nan])[codes], index=column.index, name=column.name)


def _to_number(cell: object, decimal: str) -> float | None:
    return float(cell) if isinstance(cell, int | float) else parse_number(str(cell), decimal)


def _stray_message(strays: pd.Series, log: Log) -> str:
    cell = str(strays.iloc[0])
    found = f"{log.place(strays.index[0], strays.name)}: {quote(cell)}"
    if is_number(cell):
        return f"{found} does not have the decimal mark of the rest; correct it, or pass --decimal."
    others = f" (nor are {count(len(strays) - 1, 'more cell')})" if len(strays) > 1 else ""
    return (
        f"{found} is not a number{others}. Correct it, pass --missing {quote(cell)} if it marks "
        "a missing value, or leave the column out with --columns."
    )


def check_finite(frame: pd.DataFrame, log: Log) -> None:
    """Refuse an infinity, by row and column."""
    infinite = np.isinf(frame.to_numpy())
    if infinite.any():
        row, column = np.unravel_index(infinite.argmax(), infinite.shape)
        advice = log.advice(flag="pass --missing inf", python="replace it with NaN")
        raise InputError(
            f"{log.place(frame.index[row], frame.columns[column])} is infinite; "
            f"correct it, or {advice} to make it a gap."
        )


def warn_of_codes(frame: pd.DataFrame, log: Log) -> None:
    """Point out values like -999 that lie far from the rest of their series."""
    values = frame.to_numpy()
    found: dict[str, list[str]] = {}
    for extremes in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for j, extreme in enumerate(extremes):
            code = f"{extreme:.7g}"
            if _CODE.fullmatch(code) and _stands_apart(extreme, values[:, j]):
                found.setdefault(code, []).append(quote(frame.columns[j]))
    for code, names in found.items():
        advice = log.advice(flag=f"pass --missing={code}", python="replace it with NaN")
        log.warnings.append(
            f"{code} in {some(dict.fromkeys(names))} looks like a code for a missing value, but "
            f"was read as a number. If it is a code, {advice}."
        )


def _stands_apart(code: float, series: NDArray[np.float64]) -> bool:
    rest = series[(series != code) & ~np.isnan(series)]
    if rest.size == 0 or code < 0 <= rest.min():
        return True
    return bool(np.abs(rest - code).min() > np.ptp(rest) / 2)

"""Numbers and missing values, as people spell them."""

import re
import shlex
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
    | {".", "..", "...", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ":", "\\n"}
)

_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}"
_SYMBOL = re.compile(r"\s*[$€£¥₹%]\s*")
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_UNIT = re.compile(r"(.*\d) ([^\W\d][^\s]*|°\w)")
_CODE = re.compile(r"-?9{2,}(\.9+)?|-9\.9+|-[1-9]00+|-?(8{4,}|7{4,}|3276[78])|-?[\d.]+e\+(20|3\d)")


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


def to_numbers(column: pd.Series, decimal: str) -> pd.Series | None:
    """Convert a column that holds text, with NaN for a word; None if it has no number at all."""
    codes, cells = pd.factorize(column)
    values = [_to_number(cell, decimal) for cell in cells]
    if cells.size and all(value is None for value in values):
        units = [_UNIT.fullmatch(str(cell)) for cell in cells]
        if len({unit and unit[2] for unit in units}) == 1 and units[0]:
            values = [unit and parse_number(unit[1], decimal) for unit in units]
        if all(value is None for value in values) and not is_number(str(cells[0])):
            return None
    # A missing cell has the code -1, which picks the NaN at the end.
    return pd.Series(np.array([*values, None], float)[codes], index=column.index, name=column.name)


def _to_number(cell: object, decimal: str) -> float | None:
    return float(cell) if isinstance(cell, int | float) else parse_number(str(cell), decimal)


def refuse_strays(strays: list[pd.Series], log: Log) -> None:
    """Refuse the words among the numbers of some columns, all at once."""
    if not strays:
        return
    cell = str(strays[0].iloc[0])
    found = f"{log.place(strays[0].index[0], strays[0].name)}: {quote(cell)}"
    if is_number(cell):
        advice = log.unless_given("decimal", ", or pass --decimal")
        raise InputError(f"{found} does not have the decimal mark of the rest; correct it{advice}.")
    if cell == strays[0].name:
        raise InputError(f"{found} repeats the header; save each table as a file of its own.")
    words = list(dict.fromkeys(str(word) for cells in strays for word in cells))
    found += " is not a number"
    if n_more := sum(map(len, strays)) - 1:
        columns = some((quote(cells.name) for cells in strays), 12)
        found += (
            f", nor are {count(n_more, 'more cell')}: {some(map(quote, words), 20)} in {columns}"
        )
    # A cell like "<0.5" or "3.2*" is a measurement, which --missing would throw away.
    codes = [word for word in words if not re.search(r"\d", word) or word[0] == "#"]
    flags = " ".join(f"--missing {shlex.quote(word)}" for word in codes[:20])
    advice = f"; or pass {flags} for what marks a missing value" if codes else ""
    leave = "of" if "columns" in log.given else "with"
    raise InputError(f"{found}. Correct that{advice}; or leave the column out {leave} --columns.")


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

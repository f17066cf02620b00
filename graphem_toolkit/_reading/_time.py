"""Find the columns that hold the time, and read them."""

import re
from collections.abc import Hashable, Sequence

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._dates import (
    CLOCK,
    DATE,
    MONTHS,
    check_read,
    parse_clock,
    parse_dates,
    with_century,
)
from graphem_toolkit._reading._log import Log

_SPELLINGS = {
    "year": "year yr yyyy yy jahr annee année año ano anno",
    "quarter": "quarter qtr q quartal trimestre",
    "month": "month mon mo mm mth monat mois mes mese",
    "week": "week wk",
    "day_of_year": "dayofyear doy",
    "day": "day dd dy tag jour dia día",
    "hour": "hour hr hh",
    "minute": "minute min mn",
    "second": "second sec ss",
    "date": "date dates datetime timestamp datum fecha yearmonth yyyymm yyyymmdd",
    "time": "time times t timepoint elapsed zeit temps tiempo seconds minutes hours days ms",
    "step": "step timestep k tick frame sample period epoch iteration trial",
    "label": "index idx id row n no obs",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_UNIT = re.compile(r"[(\[].*[)\]]|[ _](s|sec|ms|min|h|hr|seconds|minutes|hours|days|utc)$")
# The range of each part of a date, from the largest part to the smallest.
_PARTS = {
    "year": (0, 9999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (1, 53),
    "day_of_year": (1, 366),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 59),
}
_DAY = 86_400 * 10**6  # microseconds
_HOURS = ("hour", "minute", "second")
_DATE_FORMS = (("month", "day"), ("day_of_year",), ("month",), ("week",), ("quarter",))


@attrs.frozen
class Time:
    """The time of each row (None if unknown), and the columns that are therefore not series."""

    index: pd.Index | None
    columns: list[Hashable]


def role_of(name: Hashable) -> str | None:
    """What a column's name suggests: a part of a date, "date", "time", "step", "label" or None."""
    if not isinstance(name, str):
        return None
    if re.fullmatch(r"Unnamed: \d+([._]\d+)?", name):
        return "label"
    return _ROLES.get(re.sub(r"[\W_]", "", _UNIT.sub("", name.lower())))


def find_time(frame: pd.DataFrame, order: str | None, log: Log) -> Time:
    """Find the time among the columns, by name and by content; numbers need both."""
    dates = [name for name, kind in frame.dtypes.items() if _holds_dates(frame, name, kind)]
    dates.sort(key=lambda name: (frame[name].isna().any(), role_of(name) is None))
    named = [name for name in frame.columns if role_of(name) and name not in dates]
    used = _calendar_columns(frame, dates, named) or _counter_column(frame, named)
    index = read_time(frame, used, order, log) if used else None
    return Time(index, used + spare_columns(frame, used, index, log))


def spare_columns(
    frame: pd.DataFrame, used: Sequence[Hashable], index: pd.Index | None, log: Log
) -> list[Hashable]:
    """Find the other columns that only count rows or repeat a part of the time."""
    spare = []
    for name in frame.columns:
        if name in used or not (role := role_of(name)):
            continue
        column = frame[name]
        if _is_numeric(column) and (_counts(column) or _restates(column, role, index)):
            spare.append(name)
        elif _is_numeric(column) and role in ("date", "time", "year") and len(str(name)) > 1:
            log.warnings.append(f"Column {quote(name)} was kept as a series, in spite of its name.")
    if spare:
        log.notes.append(f"Set aside {some(map(quote, spare))}: a count of rows or of time.")
    return spare


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _floats(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column, errors="coerce").astype(float)


def _share_like(pattern: re.Pattern[str], column: pd.Series) -> float:
    cells = column.dropna().iloc[:50]
    return float(np.mean([bool(pattern.fullmatch(str(c).strip())) for c in cells] or [False]))


def _holds_dates(frame: pd.DataFrame, name: Hashable, kind: np.dtype[np.generic]) -> bool:
    if kind.kind == "M" or isinstance(kind, pd.PeriodDtype):
        return True
    return kind.kind in "OU" and _share_like(DATE, frame[name]) > 0.5


def _holds_clock(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (
        not _is_numeric(column) and _share_like(CLOCK, column) > 0.5
    )


def _counts(column: pd.Series) -> bool:
    """Whether numbers move by one step nearly always, or are row numbers in any order."""
    values = _floats(column).dropna().to_numpy()
    moves = np.diff(values)[np.diff(values) != 0]
    if moves.size < 2 or not np.isfinite(values).all():
        return False
    step = np.median(moves)
    if np.mean(np.abs(moves - step) <= 0.02 * abs(step)) >= 0.7:
        return True
    distinct = np.unique(values).size == values.size and not (values % 1).any()
    return bool(distinct and np.ptp(values) < 2 * values.size)


def _one_way(column: pd.Series) -> bool:
    """Whether numbers only rise or only fall, apart from jumps back to where a run starts."""
    values = _floats(column).dropna().to_numpy()
    moves = np.sign(np.diff(values))
    moves = moves[(moves != 0) & (values[1:] != values[:1])]
    return bool(moves.size > 1 and abs(moves.mean()) > 0.9)


def _restates(column: pd.Series, role: str, index: pd.Index | None) -> bool:
    part = getattr(index, role, None) if role in _PARTS else None
    return part is not None and bool((_floats(column).to_numpy() == part).all())


def _part(column: pd.Series, role: str) -> pd.Series:
    """Read one part of a date as whole numbers, with NaN for what is not one."""
    values = _floats(column)
    if role == "month" and not _is_numeric(column):
        names = column.astype(str).str.lower().str[:3]
        values = values.fillna(names.map({name: i + 1 for i, name in enumerate(MONTHS)}))
    if role in ("month", "quarter") and not _is_numeric(column):
        values = values.fillna(_floats(column.astype(str).str.lstrip("QqMm")))
    return values.where(values.between(*_PARTS[role]) & (values.round() == values))


def _calendar_columns(
    frame: pd.DataFrame, dates: list[Hashable], named: list[Hashable]
) -> list[Hashable]:
    """A date column or a year with its parts, and the time of day where the days repeat."""
    parts: dict[str, Hashable] = {}
    for name in named:
        role = role_of(name)
        if role in _PARTS and _part(frame[name], role).notna().mean() > 0.9:
            parts.setdefault(role, name)
    used = dates[:1] or [name for name in named if _coded_dates(frame[name]) is not None][:1]
    if not used and "year" in parts:
        form = next((form for form in _DATE_FORMS if set(form) <= set(parts)), ())
        used = [parts[role] for role in ("year", *form)] if form else []
    others = [name for name, kind in frame.dtypes.items() if kind.kind in "OUm"]
    clocks = [name for name in others if name not in used and _holds_clock(frame[name])]
    if not used or (clocks and len(used) == 1 and not frame.duplicated(used).any()):
        return used or clocks[:1]
    for name in clocks[:1] or [parts[role] for role in _HOURS if role in parts]:
        if frame.duplicated(used).any():
            used.append(name)
    return used


def _counter_column(frame: pd.DataFrame, named: list[Hashable]) -> list[Hashable]:
    """A column of numbers whose name and values both say that it is the time."""
    for role in ("date", "time", "step", *_PARTS):
        for name in named:
            column = frame[name]
            if role_of(name) != role or not _is_numeric(_mostly_numbers(column)):
                continue
            # Months 1 to 12, over and over, do not say which comes first.
            cycles = role in _PARTS and role != "year" and column.duplicated().any()
            # A rising "T" is likelier a temperature.
            steady = _counts(column) or (role != "step" and name != "T" and _one_way(column))
            if steady and not (
                cycles and column.min() <= 1 and column.max() >= _PARTS[role][1] - 1
            ):
                return [name]
    return []


def _mostly_numbers(column: pd.Series) -> pd.Series:
    """The column as floats if it is numbers but for a few cells, so that those can be reported."""
    if _is_numeric(column) or column.dtype.kind not in "OU":
        return column
    values = _floats(column)
    return values if values.notna().mean() > 0.5 else column


def _coded_dates(column: pd.Series) -> pd.Index | None:
    """Read numbers that spell dates: 20240131, 202401, 2024.01, spreadsheet days, Unix time."""
    role = role_of(column.name)
    if not _is_numeric(column) or column.isna().all():
        return None
    values = column.dropna().astype(float)
    if role == "date" and values.between(1000, 2200).all() and (values % 1 > 0).all():
        values = (100 * values).round(6)
    for low, high, form in ((1e7, 2.2e7, "%Y%m%d"), (1e5, 2.2e5, "%Y%m")):
        if values.between(low, high).all() and not (values % 1).any():
            text = values.astype(np.int64).astype(str)
            dates = pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce"))
            if dates.isna().mean() <= (0.1 if role == "date" else 0):
                return dates if "%d" in form else dates.to_period("M")
    if role == "date" and values.between(10_000, 80_000).all():
        return pd.Timestamp("1899-12-30") + pd.to_timedelta(values.to_numpy(), "D").round("s")
    for unit, scale in (("s", 1), ("ms", 1e3)):
        if role in ("date", "time") and values.between(1e8 * scale, 5e9 * scale).all():
            return pd.DatetimeIndex(pd.to_datetime(values, unit=unit)).round("us")
    return None


def read_time(
    frame: pd.DataFrame, names: Sequence[Hashable], order: str | None, log: Log
) -> pd.Index:
    """Read one time column, or a date with its time of day, or a year with its parts."""
    columns = [frame[name] for name in names]
    for column in columns:
        if column.isna().any():
            place = log.place(column.index[column.isna().argmax()], column.name)
            raise InputError(f"{place}: the time is missing; fill it in or remove the row.")
    log.notes.append(f"The time is in {some(map(quote, names))}.")
    if len(columns) == 1:
        return _read_column(columns[0], order, log).rename(names[0])
    hours = [c for c in columns if _holds_clock(c) or role_of(c.name) in _HOURS]
    days = [c for c in columns if all(c is not hour for hour in hours)]
    index = _read_column(days[0], order, log) if len(days) == 1 else _read_parts(days, log)
    if hours and not isinstance(index, pd.DatetimeIndex):
        raise InputError(f"{some(map(quote, names))} give a time of day, but not the day.")
    for column in hours:
        if _holds_clock(column):
            index = index + _read_clock(column, log)
        else:
            unit = str(role_of(column.name))
            index = index + pd.to_timedelta(_checked_part(column, unit, log).to_numpy(), unit)
    return index.rename("time")


def _read_clock(column: pd.Series, log: Log) -> pd.TimedeltaIndex:
    return pd.TimedeltaIndex(column) if column.dtype.kind == "m" else parse_clock(column, log)


def _read_column(column: pd.Series, order: str | None, log: Log) -> pd.Index:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column)
    if _holds_clock(column):
        # With no date beside it, 00:00 after 23:59 is the next day.
        micros = parse_clock(column, log).as_unit("us").asi8
        micros = np.unwrap(micros, period=_DAY)
        return pd.TimedeltaIndex((micros - micros.min() // _DAY * _DAY).astype("m8[us]"))
    numbers = _mostly_numbers(column)
    if not _is_numeric(numbers):
        return parse_dates(column, order, log)
    numbers = numbers.astype(float)
    check_read(pd.Index(numbers.where(np.isfinite(numbers))), column, "a time", log)
    if (dates := _coded_dates(numbers)) is not None:
        check_read(dates, column, "a date like the others", log)
        return dates
    if role_of(column.name) == "year" and numbers.diff().abs().max() == numbers.max() == 99:
        numbers = with_century(numbers)
    return pd.Index(numbers if (numbers % 1).any() else numbers.astype(np.int64))


def _checked_part(column: pd.Series, role: str, log: Log) -> pd.Series:
    values = _part(column, role)
    check_read(pd.Index(values), column, f"a valid {role}", log)
    return values.astype(np.int64).reset_index(drop=True)


def _read_parts(columns: list[pd.Series], log: Log) -> pd.Index:
    roles = [str(role_of(column.name)) for column in columns]
    if not any(sorted(roles) == sorted(("year", *form)) for form in _DATE_FORMS):
        if len(columns) not in (2, 3):
            raise InputError("--time takes one column, or year,month or year,month,day.")
        quarterly = len(columns) == 2 and _floats(columns[1]).max() == 4
        roles = ["year", "quarter" if quarterly else "month", "day"][: len(columns)]
    parts = {r: _checked_part(column, r, log) for r, column in zip(roles, columns, strict=True)}
    year = with_century(parts["year"]) if parts["year"].max() < 100 else parts["year"]
    if "quarter" in parts:
        return pd.PeriodIndex.from_ordinals(4 * (year - 1970) + parts["quarter"] - 1, freq="Q")
    if "month" in parts and "day" not in parts:
        return pd.PeriodIndex.from_ordinals(12 * (year - 1970) + parts["month"] - 1, freq="M")
    fields = {"year": year, "month": parts.get("month", 1), "day": parts.get("day", 1)}
    dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(fields), errors="coerce"))
    check_read(dates, columns[-1], "a day of that month and year", log)
    if "week" in parts:
        # ISO weeks: the first is the one with 4 January in it.
        days = 3 - (dates.day_of_week + 3) % 7 + 7 * (parts["week"].to_numpy() - 1)
        return dates + pd.to_timedelta(days, "D")
    if "day_of_year" in parts:
        return dates + pd.to_timedelta(parts["day_of_year"].to_numpy() - 1, "D")
    return dates

"""Read a column of text as dates or as times of day."""

import re

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote
from graphem_toolkit._reading._column import Column
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._spelling import CLOCK, DOTTED, ELAPSED, MONTHS, OFFSET, WEEKDAY
from graphem_toolkit._reading._steps import SINGLE_STEP, find_spacing

_ORDERS = {
    "dmy": ("%d-%m-%Y", "%d-%m-%y"),
    "mdy": ("%m-%d-%Y", "%m-%d-%y"),
    "ymd": ("%Y-%m-%d", "%y-%m-%d"),
}
_NAMED_DAYS = ("%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y")
_WHOLE_MONTHS = ("%Y-%m", "%Y-m-%m", "%m-%Y", "%b-%Y", "%Y-%b", "%b-%y")


def parse_dates(column: Column, order: str | None, log: Log) -> pd.Index:
    """Read a column of text with no gaps as dates, or as whole months or quarters."""
    text = column.cells.astype(str)
    if re.search(rf"[ T]{DOTTED.pattern}$", text.iloc[0]):
        text = text.str.replace(rf"(?<=[ T]){DOTTED.pattern}$", r"\1:\2:\3", regex=True)
    if re.match(r"\d{4}-\d\d-\d\d", text.iloc[0]) and (stamps := _iso(text)) is not None:
        return stamps
    text = text.str.lower().str.replace(f"^{WEEKDAY}", "", regex=True)
    clock = rf"(?:t|,? +){CLOCK.pattern} ?{OFFSET}?$"
    codes, days = pd.factorize(text.str.replace(clock, "", regex=True))
    readings = {name: index[codes] for name, index in _readings(days, order).items()}
    name = _choose(readings, column, log)
    check_read(readings[name], column, "a date like the others", log)
    if isinstance(readings[name], pd.PeriodIndex) or not text.str.contains(":").any():
        return readings[name]
    clocks = _time_of_day(text).fillna(pd.Timedelta(0))
    # As in `_iso`, only rows that are faster than daily follow a change of the offset.
    zoned = re.search(f":.*{OFFSET}$", text.iloc[0]) and clocks.nunique() > 1
    if zoned and (offsets := _offsets(text)).nunique() > 1:
        return (readings[name] + clocks - offsets).tz_localize("UTC")
    return readings[name] + clocks


def time_of_day(column: Column) -> pd.TimedeltaIndex:
    """A column of clocks or durations, with NaT for what is neither."""
    if column.cells.dtype.kind == "m":
        return pd.TimedeltaIndex(column.cells)
    text = column.cells.astype(str).str.lower()
    return _time_of_day(text.str.replace(f"^{DOTTED.pattern}$", r"\1:\2:\3", regex=True))


def check_read(times: pd.Index | pd.Series, column: Column, expected: str, log: Log) -> None:
    """Refuse the first cell of ``column`` that gave no time."""
    for row, cell in column.cells[pd.isna(times)].items():
        place = log.place(row, column)
        if str(cell) == column.name:
            raise InputError(f"{place}: the header starts again; give each table its own file.")
        raise InputError(f"{place}: {quote(cell)} is not {expected}; correct it or remove the row.")


def with_century(years: pd.Series) -> pd.Series:
    """Complete two-digit years so that 99 is followed by 00, ending before 2050."""
    years = pd.Series(np.unwrap(years % 100, period=100), index=years.index)
    return years + (2049 - years.max()) // 100 * 100


def _iso(text: pd.Series) -> pd.DatetimeIndex | None:
    stamps = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True))
    if stamps.hasnans:
        return None
    if not re.search(rf":\d\d(?:\.\d+)? ?{OFFSET}$", text.iloc[0], re.IGNORECASE):
        return stamps.tz_localize(None)
    # Daily rows keep to the wall clock when the offset changes in summer; faster ones keep to UTC.
    daily = text.str[11:16].nunique() == 1 and text.str[:10].nunique() > 1
    return _iso(text.str[:16]) if daily else stamps


def _time_of_day(text: pd.Series) -> pd.TimedeltaIndex:
    parts = text.str.extract(ELAPSED.pattern)
    days, hours, minutes = parts[[0, 1, 2]].fillna({0: "0"}).astype(float).T.to_numpy()
    hours = np.where(parts[4].isna(), hours, hours % 12 + 12 * parts[4].isin(["pm"]))
    seconds = parts[3].fillna("0").str.replace(",", ".").astype(float)
    micros = (1e6 * (3600 * (24 * days + hours) + 60 * minutes + seconds)).round()
    return pd.TimedeltaIndex(pd.to_timedelta(micros, unit="us"))


def _offsets(text: pd.Series) -> pd.TimedeltaIndex:
    """How far each clock says that it is ahead of UTC, or zero."""
    parts = text.str.extract(r":[^-+]*([-+])(\d\d):?(\d\d)?$")
    minutes = 60 * parts[1].astype(float).fillna(0) + parts[2].astype(float).fillna(0)
    return pd.TimedeltaIndex(pd.to_timedelta(minutes.mask(parts[0].isin(["-"]), -minutes), "min"))


def _readings(days: pd.Index, order: str | None) -> dict[str, pd.Index]:
    """Every way to read the days, with NaT where it fails."""
    tokens = [re.findall(rf"\d+|{'|'.join(MONTHS)}|(?<=\d)m(?=\d)|q", day) for day in days]
    plain = pd.Index(["-".join(parts) for parts in tokens])
    if "q" in tokens[0]:
        quarters = plain.str.replace(r"^q-(\d)-(\d+)$", r"\2-q-\1", regex=True)
        months = quarters.str.replace(r"q-([1-4])$", lambda q: str(3 * int(q[1])), regex=True)
        return {"quarters": _read(months, ("%Y-%m",)).to_period("Q")}
    if len(tokens[0]) == 2 or "m" in tokens[0]:
        return {"months": _read(plain, _WHOLE_MONTHS).to_period("M")}
    if not all(token.isdigit() for token in tokens[0]):
        return {"named": _read(plain, _NAMED_DAYS)}
    if tokens[0] and len(tokens[0][0]) == 4:
        order = "ymd"
    # Nobody writes the month first with points.
    usual = ["dmy", "ymd"] if "." in days[0] else list(_ORDERS)
    return {name: _read(plain, _ORDERS[name]) for name in ([order] if order else usual)}


def _read(days: pd.Index, formats: tuple[str, ...]) -> pd.DatetimeIndex:
    """Read with whichever format fits the most days."""
    tries = {form: pd.to_datetime(days, format=form, errors="coerce") for form in formats}
    form = min(tries, key=lambda form: tries[form].isna().sum())
    dates = tries[form]
    if "%y" not in form or dates.hasnans:
        return dates
    return from_parts(with_century(pd.Series(dates.year)), dates.month, dates.day)


def from_parts(year: pd.Series, month: object, day: object) -> pd.DatetimeIndex:
    """Dates from numbers, with NaT for a day that there is not."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))


def _choose(readings: dict[str, pd.Index], column: Column, log: Log) -> str:
    """Pick the order of day and month: the one that fits, or else the one with even steps."""
    best = min(readings, key=lambda name: readings[name].isna().sum())
    rivals = [name for name, dates in readings.items() if not dates.hasnans]
    if all(readings[name].equals(readings[best]) for name in rivals):
        return best
    example = column.cells.iloc[np.argmax(readings[rivals[0]] != readings[rivals[1]])]
    doubt = f"dates like {quote(example)} in column {quote(column)} can be read as "
    advice = log.advice(
        flag="pass " + " or ".join(f"--date-order {name}" for name in rivals),
        python="convert the column with pandas.to_datetime and its format",
    )
    even = [name for name in rivals if _is_even(readings[name])]
    if len(even) != 1:
        raise InputError(f"{doubt}{' or '.join(rivals)}; {advice}.")
    log.warnings.append(
        f"The {doubt}{' or '.join(rivals)}. Only {even[0]} gives even steps, so it was used; "
        f"to be sure, {advice}."
    )
    return even[0]


def _is_even(dates: pd.Index) -> bool:
    spacing = find_spacing(dates.unique().sort_values())
    return spacing is not None and bool(np.mean(spacing.steps) < SINGLE_STEP)

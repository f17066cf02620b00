"""Read the time from its column, or from its parts."""

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading import _dates as dates
from graphem_toolkit._reading._calendar import COUNTED
from graphem_toolkit._reading._dates import check_read, holds_clock, holds_dates, with_century
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import floats, is_numeric, is_text, mostly_numbers
from graphem_toolkit._reading._vocabulary import Columns, role_of

# The range of each part of a date, from the largest part to the smallest.
PARTS = {"year": (0, 9999), "quarter": (1, 4), "month": (1, 12), "week": (1, 53)}
PARTS |= {"day_of_year": (1, 366), "day": (1, 31)}
PARTS |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 59)}
HOURS = ("hour", "minute", "second")
DATE_FORMS = (("month", "day"), ("day_of_year",), ("month",), ("week",), ("quarter",))
_MONTHS = {name: i % 12 + 1 for i, name in enumerate(dates.MONTHS + dates.SEASONS)}
_DAY = 86_400 * 10**6  # microseconds


def read_time(frame: pd.DataFrame, names: Columns, order: str | None, log: Log) -> pd.Index:
    """Read one time column, or a day in one column or several, with its clock or its prompt."""
    columns = [frame[name] for name in names]
    for column in columns:
        if column.hasnans:
            place = log.place(column.index[column.isna().argmax()], column.name)
            raise InputError(f"{place}: the time is missing; fill it in or remove the row.")
    if len(columns) == 1:
        return _read_column(columns[0], order, log).rename(names[0])
    hours = [c for c in columns if holds_clock(c) or role_of(c.name) in HOURS]
    days = [c for c in columns if all(c is not hour for hour in hours)]
    days.sort(key=lambda column: (not holds_dates(column), role_of(column.name) == "prompt"))
    if len(days) > 1 and not hours and not _calendar_roles(days):
        if is_hours(days[-1]):
            hours = [days.pop()]
        elif role_of(days[-1].name) not in PARTS and not is_text(days[-1]):
            return _count_prompts(_read_days(days[:-1], order, log), days[-1], log)
    index = _read_days(days, order, log) if days else pd.Index(np.zeros(len(frame), int))
    if hours and isinstance(index, pd.PeriodIndex):
        raise InputError(f"{some(map(quote, names))} give a time of day, but not the day.")
    if hours and index.dtype.kind in "iuf":
        index = pd.to_timedelta(index, "D")
    return sum((_read_hours(column, log) for column in hours), index).rename("time")


def _read_column(column: pd.Series, order: str | None, log: Log) -> pd.Index:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column)
    if holds_clock(column):
        # With no date beside it, 00:00 after 23:59 is the next day.
        micros = np.unwrap(_read_hours(column, log).as_unit("us").asi8, period=_DAY)
        return pd.TimedeltaIndex((micros - micros.min() // _DAY * _DAY).astype("m8[us]"))
    numbers = column if holds_dates(column) else mostly_numbers(column)
    if not is_numeric(numbers):
        return dates.parse_dates(column, order, log)
    values = numbers.to_numpy(float)
    check_read(pd.Index(np.where(np.isinf(values), np.nan, values)), column, "a time", log)
    if (coded := coded_dates(numbers)) is not None:
        check_read(coded, column, "a date like the others", log)
        return coded
    if role_of(column.name) == "year" and numbers.diff().abs().max() == values.max() == 99:
        values = with_century(numbers).to_numpy()
    return pd.Index(values if (values % 1).any() else values.astype(np.int64))


def coded_dates(column: pd.Series) -> pd.Index | None:
    """Read numbers that spell dates: 20240131, 202401, 2024.01, spreadsheet days, Unix time."""
    role = role_of(column.name)
    if not is_numeric(column) or not (column.to_numpy() >= (1000 if role else 1e7)).any():
        return None
    values = column.dropna().astype(float)
    if role == "date" and values.between(1000, 2200).all() and (values % 1 > 0).all():
        values = (100 * values).round(6)
    whole = (values % 1 == 0).all() and values.between(1e5, 1e14).all()
    if whole and (days := _spelt(values.astype(np.int64), role)) is not None:
        return days
    if role == "date" and values.between(10_000, 80_000).all():
        return pd.Timestamp("1899-12-30") + pd.to_timedelta(values.to_numpy(), "D").round("s")
    for unit, scale in (("s", 1), ("ms", 1e3)):
        if role in ("date", "time") and values.between(1e8 * scale, 5e9 * scale).all():
            return pd.DatetimeIndex(pd.to_datetime(values, unit=unit)).round("us")
    return None


def _spelt(values: pd.Series, role: str | None) -> pd.Index | None:
    """Read digits from the year to the month, or on to the second. Six need the name of a time."""
    n = len(str(values.max())) - 4
    years = values // 10**n
    # Ten digits that start with 17 are Unix time.
    plausible = years.between(1900 if n > 4 else 1000, 2199).all()
    if not plausible or n not in range(2 if role else 4, 11, 2):
        return None
    if role == "week" and n == 2 and (values % 100).between(*PARTS["week"]).all():
        return _weeks(years, values % 100)
    form = "%Y%m%d%H%M%S"[: n + 2]
    days = pd.DatetimeIndex(pd.to_datetime(values.astype(str), format=form, errors="coerce"))
    if days.isna().mean() > (0.1 if role == "date" else 0):
        return None
    return days if n > 2 else days.to_period("M")


def is_hours(column: pd.Series) -> bool:
    """Whether numbers beside a day are its clock: all its hours, or 930 and 1430, or 9.30."""
    if not is_numeric(column) or role_of(column.name) == "prompt" or column.min() < 0:
        return False
    values = column.dropna().unique()
    if values.max(initial=0) <= 24:
        return bool(values.max(initial=0) >= 23 or (values % 1).any())
    is_round = role_of(column.name) or not (values % 5).any()
    return bool(is_round and 100 < values.max() <= 2400 and (values % 100 < 60).all())


def _read_hours(column: pd.Series, log: Log) -> pd.TimedeltaIndex:
    if holds_clock(column):
        times = dates.time_of_day(column)
        check_read(times, column, "a time of day", log)
        return times
    role = role_of(column.name)
    if role in ("minute", "second") or not is_hours(column):
        return pd.to_timedelta(_checked_part(column, str(role), log).to_numpy(), role)
    hours = column.to_numpy(float) / (100 if column.max() > 24 else 1)
    hundredths = (100 * (hours % 1)).round()
    # Half past is .30 on a clock, and .5 in decimal hours.
    if column.max() > 24 or (hundredths.max() < 60 and (hundredths % 25).any()):
        hours = hours // 1 + hundredths / 60
    return pd.to_timedelta((3600 * hours).round(), "s")


def _count_prompts(days: pd.Index, column: pd.Series, log: Log) -> pd.Index:
    """Give each prompt of each day a step, and each night one step more."""
    if isinstance(days, pd.DatetimeIndex):
        days = (days.tz_localize(None) - pd.Timestamp(0)).days
    day = np.asarray(getattr(days, "asi8", days), np.int64)
    numbers = floats(column)
    check_read(pd.Index(numbers.where(numbers % 1 == 0)), column, "the number of a prompt", log)
    prompt = (numbers - numbers.min()).to_numpy(np.int64)
    agree = (np.sign(np.diff(day)) == np.sign(np.diff(prompt)))[np.diff(day) != 0]
    counts_on = agree.size > 0 and agree.mean() > 0.9  # through the study, not from 1 each day
    log.notes.append(
        f"The {len(column):,} rows are taken in order, with no calendar: each {quote(column.name)} "
        "is one step. A night is longer, so an empty step is put between an evening and its "
        "morning; these are counted as steps and as missing values, but results leave them out."
    )
    steps = (day - day.min()) * (1 if counts_on else prompt.max() + 2) + prompt + 1
    return pd.Index(steps, name=COUNTED)


def _read_days(columns: list[pd.Series], order: str | None, log: Log) -> pd.Index:
    if len(columns) == 1:
        return _read_column(columns[0], order, log)
    if roles := _calendar_roles(columns):
        return _read_parts(columns, roles, log)
    log.notes.append("These are no calendar, so they only order the rows.")
    # Words, like "morning" and "evening", count in the order in which they first appear.
    ranks = [
        column.factorize()[0]
        if is_text(column) and not holds_dates(column)
        else _read_column(column, order, log).factorize(sort=True)[0]
        for column in columns
    ]
    return pd.Index(np.unique(np.transpose(ranks), axis=0, return_inverse=True)[1].ravel() + 1)


def _calendar_roles(columns: list[pd.Series]) -> list[str]:
    """The part of a date that each column is, by its name or range; none if they are no date."""
    named = [role_of(column.name) for column in columns]
    if any(sorted(map(str, named)) == sorted(("year", *form)) for form in DATE_FORMS):
        return [str(role) for role in named]
    years = floats(columns[0])
    highest = floats(columns[1]).fillna(read_part(columns[1], "month")).max()
    # Years of two digits show only by the months beside them.
    by_months = named[1] in ("month", "quarter") or (not named[1] and highest == 12)
    is_year = named[0] == "year" or years.between(1000, 2200).all() or (by_months and not named[0])
    if len(columns) > 3 or "prompt" in named or not is_year or pd.isna(years.max() + highest):
        return []
    by_range = "quarter" if highest == 4 else "week" if highest > 12 else "month"
    second = named[1] if named[1] in ("quarter", "month", "week") else by_range
    if len(columns) == 2:
        is_day = named[1] in ("day", "day_of_year") or highest > PARTS["week"][1]
        return ["year", "day_of_year" if is_day else str(second)]
    return ["year", "month", "day"] if second in ("month", "quarter") else []


def read_part(column: pd.Series, role: str) -> pd.Series:
    """Read one part of a date as whole numbers, with NaN for what is not one."""
    values = floats(column)
    if role in ("month", "quarter", "week") and not is_numeric(column):
        text = column.astype(str).str.lower()
        values = values.fillna(floats(text.str.lstrip("qmw")))
        values = values.fillna(text.str[:3].map(_MONTHS)) if role == "month" else values
    return values.where(values.between(*PARTS[role]) & (values.round() == values))


def _checked_part(column: pd.Series, role: str, log: Log) -> pd.Series:
    values = read_part(column, role)
    check_read(pd.Index(values), column, f"a valid {role}", log)
    return values.astype(np.int64).reset_index(drop=True)


def _read_parts(columns: list[pd.Series], roles: list[str], log: Log) -> pd.Index:
    parts = {r: _checked_part(column, r, log) for r, column in zip(roles, columns, strict=True)}
    year = with_century(parts["year"]) if parts["year"].max() < 100 else parts["year"]
    for role, freq, n in (("quarter", "Q", 4), ("month", "M", 12)):
        if role in parts and "day" not in parts:
            return pd.PeriodIndex.from_ordinals(n * (year - 1970) + parts[role] - 1, freq=freq)
    days = dates.from_parts(year, parts.get("month", 1), parts.get("day", 1))
    check_read(days, columns[-1], "a day of that month and year", log)
    if "week" in parts:
        return _weeks(year, parts["week"])
    if "day_of_year" in parts:
        days += (parts["day_of_year"].to_numpy() - 1).astype("m8[D]")
        column = columns[roles.index("day_of_year")]
        check_read(days.where(days.year == year.to_numpy()), column, "a day of that year", log)
    return days


def _weeks(years: pd.Series, weeks: pd.Series) -> pd.Index:
    """Week 1 has 4 January in it. ISO weeks start on Monday, and those of epidemiology on Sunday.

    The two differ in which years have a week 53, so the right one repeats no week.
    """
    days = dates.from_parts(years, 1, 4) + pd.to_timedelta(7 * (weeks.to_numpy() - 1), "D")
    starts = [days - pd.to_timedelta((days.day_of_week + shift) % 7, "D") for shift in (0, 1)]
    return max(starts, key=lambda days: days.nunique())

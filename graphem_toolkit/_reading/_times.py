"""Read the time from its column, or from its parts."""

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote
from graphem_toolkit._reading._column import NEARLY_ALL, PARTS, YEARS, Column, Columns, without
from graphem_toolkit._reading._dates import (
    check_read,
    from_parts,
    parse_dates,
    time_of_day,
    with_century,
)
from graphem_toolkit._reading._log import Log, quoted
from graphem_toolkit._reading._steps import COUNTED, DAY

HOURS = ("hour", "minute", "second")
_AFTER_YEAR = (("month", "day"), ("day_of_year",), ("month",), ("week",), ("quarter",))
DATE_FORMS = [("year", *form) for form in _AFTER_YEAR]
# Eight digits spell a day. Fewer are taken for a date only under the name of a time.
FIRST_CODED_DAY = 1e7


def read_time(columns: Columns, order: str | None, log: Log) -> pd.Index:
    """Read one time column, or a day in one column or several, with its clock or its prompt."""
    for column in columns:
        gaps = column.cells.isna().to_frame()
        log.refuse(gaps, ": the time is missing; fill it in or remove the row.")
    if len(columns) == 1:
        return _read_column(columns[0], order, log).rename(columns[0].name)
    hours = [column for column in columns if column.is_clock or column.role in HOURS]
    days = sorted(without(columns, hours), key=lambda c: (not c.is_dated, c.role == "prompt"))
    if len(days) > 1 and not hours and not _calendar_roles(days):
        if days[-1].is_hours:
            hours = [days.pop()]
        elif days[-1].role not in PARTS and not days[-1].is_text:
            return _count_prompts(_read_days(days[:-1], order, log), days[-1], log)
    index = _read_days(days, order, log) if days else pd.Index(np.zeros(len(gaps), int))
    if hours and isinstance(index, pd.PeriodIndex):
        raise InputError(f"{quoted(columns)} give a time of day, but not the day.")
    if hours and index.dtype.kind in "iuf":
        index = pd.to_timedelta(index, "D")
    return sum((_read_hours(column, log) for column in hours), index).rename("time")


def _read_column(column: Column, order: str | None, log: Log) -> pd.Index:
    if column.cells.dtype.kind in "mM" or column.is_period:
        return pd.Index(column.cells)
    if column.is_clock:
        elapsed = _read_hours(column, log).as_unit("us")
        if elapsed.asi8.max() > DAY:
            return elapsed
        # With no date beside it, 00:00 after 23:59 is the next day.
        micros = np.unwrap(elapsed.asi8, period=DAY)
        return pd.TimedeltaIndex((micros - micros.min() // DAY * DAY).astype("m8[us]"))
    if column.is_dated or not column.mostly_numbers:
        return parse_dates(column, order, log)
    values = column.numbers
    check_read(values.mask(np.isinf(values)), column, "a time", log)
    if (coded := coded_dates(Column(values))) is not None:
        check_read(coded, column, "a date like the others", log)
        return coded
    if column.role == "year" and values.diff().abs().max() == values.max() == 99:
        values = with_century(values)
    return pd.Index(values.to_numpy(float if (values % 1).any() else np.int64))


def coded_dates(column: Column) -> pd.Index | None:
    """Read numbers that spell dates: 20240131, 202401, 2024.01, spreadsheet days, Unix time."""
    role = column.role
    if (
        not column.is_numeric
        or not (column.cells.to_numpy() >= (1000 if role else FIRST_CODED_DAY)).any()
    ):
        return None
    values = column.numbers.dropna()
    if role == "date" and values.between(*YEARS).all() and (values % 1 > 0).all():
        values = (100 * values).round(6)
    whole = (values % 1 == 0).all() and values.between(1e5, 1e14).all()
    if whole and (days := _spelt(values.astype(np.int64), role)) is not None:
        return days
    if role in ("date", "time") and values.between(10_000, 80_000).all():
        days = pd.Timestamp("1899-12-30") + pd.to_timedelta(values.to_numpy(), "D").round("s")
        # Under "time", seconds are as likely, unless they fall on minutes or on turns of months.
        minutes = np.allclose(values * 1440, (values * 1440).round(), 0, 1e-3)
        months = days.normalize().nunique() > 2 and (days.is_month_start | days.is_month_end).all()
        if role == "date" or months or (minutes and (values != values.round(5)).any()):
            return days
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


def _read_hours(column: Column, log: Log) -> pd.TimedeltaIndex:
    if column.is_clock:
        times = time_of_day(column)
        check_read(times, column, "a time of day", log)
        return times
    role = column.role
    if role in ("minute", "second") or not column.is_hours:
        return pd.to_timedelta(_checked_part(column, str(role), log).to_numpy(), role)
    hours = column.numbers.to_numpy() / (100 if column.numbers.max() > 24 else 1)
    hundredths = (100 * (hours % 1)).round()
    # Half past is .30 on a clock, and .5 in decimal hours.
    if column.numbers.max() > 24 or (hundredths.max() < 60 and (hundredths % 25).any()):
        hours = hours // 1 + hundredths / 60
    return pd.to_timedelta((3600 * hours).round(), "s")


def _count_prompts(days: pd.Index, column: Column, log: Log) -> pd.Index:
    """Give each prompt of each day a step, and each night one step more."""
    if isinstance(days, pd.DatetimeIndex):
        days = (days.tz_localize(None) - pd.Timestamp(0)).days
    day = np.asarray(getattr(days, "asi8", days), np.int64)
    numbers = column.numbers
    check_read(numbers.where(numbers % 1 == 0), column, "the number of a prompt", log)
    prompt = (numbers - numbers.min()).to_numpy(np.int64)
    agree = (np.sign(np.diff(day)) == np.sign(np.diff(prompt)))[np.diff(day) != 0]
    # The prompts may be numbered through the whole study, and not from 1 on each day.
    counts_on = agree.size > 0 and agree.mean() > NEARLY_ALL
    log.notes.append(
        f"The {len(days):,} rows are taken in order, with no calendar: each {quote(column)} "
        "is one step. A night is longer, so an empty step is put between an evening and its "
        "morning; these are counted as steps and as missing values, but results leave them out."
    )
    steps = (day - day.min()) * (1 if counts_on else prompt.max() + 2) + prompt + 1
    return pd.Index(steps, name=COUNTED)


def _read_days(columns: Columns, order: str | None, log: Log) -> pd.Index:
    if len(columns) == 1:
        return _read_column(columns[0], order, log)
    if roles := _calendar_roles(columns):
        return _read_parts(columns, roles, log)
    log.notes.append("These are no calendar, so they only order the rows.")
    # Words, like "morning" and "evening", count in the order in which they first appear.
    ranks = [
        column.cells.factorize()[0]
        if column.is_text and not column.is_dated
        else _read_column(column, order, log).factorize(sort=True)[0]
        for column in columns
    ]
    return pd.Index(np.unique(np.transpose(ranks), axis=0, return_inverse=True)[1].ravel() + 1)


def _calendar_roles(columns: Columns) -> list[str]:
    """The part of a date that each column is, by its name or range; none if they are no date."""
    named = [column.role for column in columns]
    if any(sorted(map(str, named)) == sorted(form) for form in DATE_FORMS):
        return [str(role) for role in named]
    years = columns[0].numbers
    highest = columns[1].numbers.fillna(columns[1].part("month")).max()
    # Years of two digits show only by the months beside them.
    by_months = named[1] in ("month", "quarter") or (not named[1] and highest == 12)
    is_year = named[0] == "year" or years.between(*YEARS).all() or (by_months and not named[0])
    if len(columns) > 3 or "prompt" in named or not is_year or pd.isna(years.max() + highest):
        return []
    by_range = "quarter" if highest == 4 else "week" if highest > 12 else "month"
    second = named[1] if named[1] in ("quarter", "month", "week") else by_range
    if len(columns) == 2:
        is_day = named[1] in ("day", "day_of_year") or highest > PARTS["week"][1]
        return ["year", "day_of_year" if is_day else str(second)]
    return ["year", "month", "day"] if second in ("month", "quarter") else []


def _checked_part(column: Column, role: str, log: Log) -> pd.Series:
    values = column.part(role)
    check_read(values, column, f"a valid {role}", log)
    return values.astype(np.int64).reset_index(drop=True)


def _read_parts(columns: Columns, roles: list[str], log: Log) -> pd.Index:
    parts = {r: _checked_part(column, r, log) for r, column in zip(roles, columns, strict=True)}
    year = with_century(parts["year"]) if parts["year"].max() < 100 else parts["year"]
    for role, freq, n in (("quarter", "Q", 4), ("month", "M", 12)):
        if role in parts and "day" not in parts:
            return pd.PeriodIndex.from_ordinals(n * (year - 1970) + parts[role] - 1, freq=freq)
    days = from_parts(year, parts.get("month", 1), parts.get("day", 1))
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
    days = from_parts(years, 1, 4) + pd.to_timedelta(7 * (weeks.to_numpy() - 1), "D")
    starts = [days - pd.to_timedelta((days.day_of_week + shift) % 7, "D") for shift in (0, 1)]
    return max(starts, key=lambda days: days.nunique())

"""Read the time from its column, or from its parts."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_toolkit._common.words import quote, some
from graphem_toolkit._reading._calendar import COUNTED
from graphem_toolkit._reading._dates import (
    MONTHS,
    check_read,
    holds_clock,
    holds_dates,
    parse_clock,
    parse_dates,
    with_century,
)
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._numbers import floats, is_numeric, mostly_numbers
from graphem_toolkit._reading._vocabulary import names_time, role_of

# The range of each part of a date, from the largest part to the smallest.
PARTS = {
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
HOURS = ("hour", "minute", "second")
DATE_FORMS = (("month", "day"), ("day_of_year",), ("month",), ("week",), ("quarter",))
_DAY = 86_400 * 10**6  # microseconds


def read_time(
    frame: pd.DataFrame, names: Sequence[Hashable], order: str | None, log: Log
) -> pd.Index:
    """Read one time column, or a day in one column or several, with its clock or its prompt."""
    columns = [frame[name] for name in names]
    for column in columns:
        if column.isna().any():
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
        elif role_of(days[-1].name) not in PARTS:
            return _count_prompts(_read_days(days[:-1], order, log), days[-1], log)
    index = _read_days(days, order, log) if days else pd.Index(np.zeros(len(frame), int))
    if hours and isinstance(index, pd.PeriodIndex):
        raise InputError(f"{some(map(quote, names))} give a time of day, but not the day.")
    if hours and index.dtype.kind in "iuf":
        index = pd.to_timedelta(index, "D")
    for column in hours:
        index = index + _read_hours(column, log)
    return index.rename("time")


def _read_column(column: pd.Series, order: str | None, log: Log) -> pd.Index:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return pd.Index(column)
    if holds_clock(column):
        # With no date beside it, 00:00 after 23:59 is the next day.
        micros = parse_clock(column, log).as_unit("us").asi8
        micros = np.unwrap(micros, period=_DAY)
        return pd.TimedeltaIndex((micros - micros.min() // _DAY * _DAY).astype("m8[us]"))
    numbers = column if holds_dates(column) else mostly_numbers(column)
    if not is_numeric(numbers):
        return parse_dates(column, order, log)
    numbers = numbers.astype(float)
    check_read(pd.Index(numbers.where(np.isfinite(numbers))), column, "a time", log)
    if (dates := coded_dates(numbers)) is not None:
        check_read(dates, column, "a date like the others", log)
        return dates
    if role_of(column.name) == "year" and numbers.diff().abs().max() == numbers.max() == 99:
        numbers = with_century(numbers)
    return pd.Index(numbers if (numbers % 1).any() else numbers.astype(np.int64))


def coded_dates(column: pd.Series) -> pd.Index | None:
    """Read numbers that spell dates: 20240131, 202401, 2024.01, spreadsheet days, Unix time."""
    role = role_of(column.name)
    if not is_numeric(column) or column.isna().all():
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


def is_hours(column: pd.Series) -> bool:
    """Whether numbers beside a day are its clock: all its hours, or 930 and 1430, or 9.30."""
    if not is_numeric(column) or role_of(column.name) == "prompt" or column.min() < 0:
        return False
    values = column.dropna().unique()
    if values.max(initial=0) <= 24:
        return bool(values.max(initial=0) >= 23 or (values % 1).any())
    is_round = names_time(column.name) or not (values % 5).any()
    return bool(is_round and 100 < values.max() <= 2400 and (values % 100 < 60).all())


def _read_hours(column: pd.Series, log: Log) -> pd.TimedeltaIndex:
    if holds_clock(column):
        return pd.TimedeltaIndex(column) if column.dtype.kind == "m" else parse_clock(column, log)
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
        f"These are no calendar: each value of {quote(column.name)} is a step, and an empty step "
        "stands for each night."
    )
    steps = (day - day.min()) * (1 if counts_on else prompt.max() + 2) + prompt + 1
    return pd.Index(steps, name=COUNTED)


def _read_days(columns: list[pd.Series], order: str | None, log: Log) -> pd.Index:
    if len(columns) == 1:
        return _read_column(columns[0], order, log)
    if roles := _calendar_roles(columns):
        return _read_parts(columns, roles, log)
    log.notes.append("These are no calendar, so they only order the rows.")
    parts = [_read_column(column, order, log).factorize(sort=True)[0] for column in columns]
    return pd.Index(np.unique(np.transpose(parts), axis=0, return_inverse=True)[1].ravel() + 1)


def _calendar_roles(columns: list[pd.Series]) -> list[str]:
    """The part of a date that each column is, by its name or range; none if they are no date."""
    named = [role_of(column.name) for column in columns]
    if any(sorted(map(str, named)) == sorted(("year", *form)) for form in DATE_FORMS):
        return [str(role) for role in named]
    years, highest = floats(columns[0]), floats(columns[1]).max()
    if len(columns) > 3 or "prompt" in named or years.isna().all():
        return []
    # Years of two digits show only by the months beside them.
    beside_months = named[1] in ("month", "quarter") or (not named[1] and highest == 12)
    if not (
        named[0] == "year" or years.between(1000, 2200).all() or (beside_months and not named[0])
    ):
        return []
    by_range = "quarter" if highest == 4 else "week" if highest > 12 else "month"
    second = named[1] if named[1] in ("quarter", "month", "week") else by_range
    if named[1] in ("day", "day_of_year") or highest > PARTS["week"][1]:
        second = "day_of_year"
    if len(columns) == 2:
        return ["year", str(second)]
    return ["year", "month", "day"] if second in ("month", "quarter") else []


def read_part(column: pd.Series, role: str) -> pd.Series:
    """Read one part of a date as whole numbers, with NaN for what is not one."""
    values = floats(column)
    if role == "month" and not is_numeric(column):
        names = column.astype(str).str.lower().str[:3]
        values = values.fillna(names.map({name: i + 1 for i, name in enumerate(MONTHS)}))
    if role in ("month", "quarter", "week") and not is_numeric(column):
        values = values.fillna(floats(column.astype(str).str.lstrip("QqMmWw")))
    return values.where(values.between(*PARTS[role]) & (values.round() == values))


def _checked_part(column: pd.Series, role: str, log: Log) -> pd.Series:
    values = read_part(column, role)
    check_read(pd.Index(values), column, f"a valid {role}", log)
    return values.astype(np.int64).reset_index(drop=True)


def _read_parts(columns: list[pd.Series], roles: list[str], log: Log) -> pd.Index:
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
        return _weeks(dates, parts["week"].to_numpy())
    if "day_of_year" in parts:
        return dates + pd.to_timedelta(parts["day_of_year"].to_numpy() - 1, "D")
    return dates


def _weeks(
    new_years: pd.DatetimeIndex, weeks: np.ndarray[tuple[int], np.dtype[np.int64]]
) -> pd.Index:
    """Week 1 has 4 January in it. ISO weeks start on Monday, and those of epidemiology on Sunday.

    The two differ in which years have a week 53, so the right one repeats no week.
    """
    starts = [
        new_years + pd.to_timedelta(3 - (new_years.day_of_week + shift) % 7 + 7 * (weeks - 1), "D")
        for shift in (3, 4)
    ]
    return max(starts, key=lambda dates: dates.nunique())

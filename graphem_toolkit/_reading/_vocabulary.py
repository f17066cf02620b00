"""What the name of a column suggests. A name is never enough: the values must agree."""

import functools
import re
from collections.abc import Hashable

_TIMES = {
    "year": "year yr yyyy yy jahr annee année año ano anno",
    "quarter": "quarter qtr q quartal trimestre",
    "month": "month mon mo mm mth mnth monat mois mes mese seas",
    "week": "week wk epiweek isoweek yearweek",
    "day_of_year": "dayofyear doy",
    "day": "day dd dy da tag jour dia día studyday",
    "hour": "hour hr hh",
    "minute": "minute min mn",
    "second": "second sec ss",
    "date": "date dates datetime timestamp datum fecha yearmonth yyyymm yyyymmdd decimaldate",
    "time": "time times t timepoint timeperiod elapsed zeit temps tiempo seconds minutes hours "
    "days ms clock hhmm timeofday",
    "step": "step timestep k tick frame sample period epoch iteration trial wave visit",
    "prompt": "beep prompt ping notification occasion moment",
    "cycle": "season weekday dayofweek dow",
    "counter": "index idx id row n no obs record rec",
}
_LABELS = {
    "run": "run trial replicate rep subject subj participant person pid ppt ppid patient "
    "respondent individual user animal mouse session recording sequence experiment episode",
    "place": "id site station location country area region state city firm company",
    "variable": "variable var parameter param indicator measure metric analyte element "
    "pollutant characteristic",
    "item": "name series key item gene probe orf feature channel sensor species ticker symbol "
    "signal tag topic entity device",
    "value": "value val values result measurement reading",
    "unit": "unit units uom",
}
_ROLES, _KINDS = (
    {word: meaning for meaning, words in spellings.items() for word in words.split()}
    for spellings in (_TIMES, _LABELS)
)
_UNIT = re.compile(r"[(\[].*[)\]]|[ _](s|sec|ms|min|h|hr|seconds|minutes|hours|days|utc)$")
_SUFFIX = re.compile(r"(?<=...)(id|idx|index|n|no|nr|num|number|name|code)$")


def _meaning(name: Hashable, meanings: dict[str, str]) -> str | None:
    if not isinstance(name, str):
        return None
    word = re.sub(r"[\W_]", "", _UNIT.sub("", name.lower()))
    return meanings.get(word) or meanings.get(_SUFFIX.sub("", word))


@functools.lru_cache(maxsize=2**15)
def role_of(name: Hashable) -> str | None:
    """A part of a date, "date", "time", "step", "prompt", "cycle", "counter" (of rows) or None."""
    is_unnamed = re.fullmatch(r"Unnamed: \d+([._]\d+)?", str(name))
    return "counter" if is_unnamed else _meaning(name, _ROLES)


@functools.lru_cache(maxsize=2**15)
def kind_of(name: Hashable) -> str | None:
    """What a column may label or hold: "run", "place", "variable", "item", "value" or "unit"."""
    is_value = re.fullmatch("(obs|data|result).*value", str(name), re.IGNORECASE)
    return "value" if is_value else _meaning(name, _KINDS)


def names_time(name: Hashable) -> bool:
    """Whether a name suggests the time, or a part of it."""
    return role_of(name) not in (None, "counter")

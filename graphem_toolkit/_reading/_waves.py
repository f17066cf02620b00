"""A panel with a row for each person, and a column for each series at each wave."""

import re
from collections.abc import Hashable, Sequence

import attrs
import numpy as np
import pandas as pd

from graphem_toolkit._common.words import count, some
from graphem_toolkit._reading._column import YEARS, columns_of, names_of, without
from graphem_toolkit._reading._labels import Groups
from graphem_toolkit._reading._log import Log
from graphem_toolkit._reading._names import look_up
from graphem_toolkit._reading._options import Options
from graphem_toolkit._reading._shapes import time_heads
from graphem_toolkit._reading._time_columns import named_time

_MARK = r"(?P<mark>t|w|wave|time|visit|week|wk|month|year|yr|day|round)[ _.]?"
# worry_T1, worry.1, worry2019, worryT1; and T1_worry
_FORMS = [
    re.compile(rf"(?P<stem>.*?[^\W\d_].*?)(?:[ _.-]+{_MARK}|[ _.-]*)(?P<wave>\d+)", re.IGNORECASE),
    re.compile(rf"(?:{_MARK})(?P<wave>\d+)[ _.-]+(?P<stem>.+)", re.IGNORECASE),
    re.compile(r"(?P<stem>.*[a-z])(?P<mark>[TW])(?P<wave>\d+)"),
]
# Rows are unrelated if the usual correlation of neighbours is within so many standard errors of 0.
_CHANCE = 2


def wave_heads(names: Sequence[Hashable]) -> pd.DataFrame | None:
    """The stem, mark and wave of the columns, if two or more stems have most of the same waves."""
    found = []
    for form in _FORMS:
        parts = {n: m.groupdict() for n in names if isinstance(n, str) and (m := form.fullmatch(n))}
        if len({part["stem"] for part in parts.values()}) in range(2, len(parts) // 2 + 1):
            heads = pd.DataFrame.from_dict(parts, "index").astype({"wave": float})
            heads = heads[heads.duplicated("stem", keep=False)]
            n_stems, n_waves = heads["stem"].nunique(), heads["wave"].nunique()
            crossed = 2 * len(heads) > max(n_stems * n_waves, len(names) / 2)
            if n_stems > 1 and crossed and not heads.duplicated(["stem", "wave"]).any():
                found.append(heads)
    return max(found, key=lambda heads: (len(heads), heads["mark"].count()), default=None)


def _are_unrelated(values: pd.DataFrame) -> bool:
    """Whether a row says nothing of the next, as with persons and unlike steps of time."""
    z = values.head(1000).select_dtypes("number")
    z = z - z.mean()
    correlations = (z * z.shift()).sum() / (z**2).sum()
    return bool(correlations.abs().median() < _CHANCE / np.sqrt(len(z)))


def stack_waves(
    frame: pd.DataFrame, known: Sequence[Hashable], options: Options, log: Log
) -> tuple[pd.DataFrame, Options] | None:
    """If the columns are waves, return a row for each run and wave, and the options that read it.

    Numbered sensors are named alike. So it takes two of three signs: the numbers are marked as
    times, each row has a label of its own, and the rows are unrelated.
    """
    if options.across is False or options.time or (heads := wave_heads(list(frame))) is None:
        return None
    if (times := time_heads(list(frame))) and times.runs:  # T30_R2 is a time and a replicate
        return None
    wanted = [*known, *look_up(options.columns or (), frame)]
    others = columns_of(frame.drop(columns=heads.index))
    labels = [c for c in others if c.kind in ("run", "place") and c.cells.is_unique][:1]
    time = [] if labels and labels[0].kind == "run" else named_time(Groups.of(frame[[]]), others)
    if not options.across and (time or heads.index.isin(wanted).any()):
        return None
    marked = heads["mark"].notna().all() or heads["wave"].between(*YEARS).all()
    unrelated, shown = _are_unrelated(frame[heads.index]), some(heads.index, 3)
    if not options.across and sum([marked, unrelated, bool(labels)]) < 2:
        if marked or unrelated:
            advice = log.advice(flag="pass --across", python="name the index 'subject'")
            log.warnings.append(
                f"The columns {shown} were read as series, and the rows as steps. If each row is "
                f"a person and the numbers are waves, {advice}."
            )
        return None
    labels = [c for c in others if c.name in look_up(options.run or (), frame)] or labels
    kept = labels + [c for c in without(others, labels) if c.name in wanted]
    log.notes.append(
        f"Each row is a run, with {count(heads['wave'].nunique(), 'wave')} across the columns "
        f"({shown})." + log.advice(flag=" --no-across reads the rows as steps.", python="")
    )
    log.set_aside(without(others, kept), "not measured at each wave")
    rows = frame[names_of(kept)].assign(**{} if labels else {"run": range(1, len(frame) + 1)})
    waves = [
        pd.concat([rows, frame[own.index].set_axis(own["stem"], axis=1)], axis=1).assign(wave=wave)
        for wave, own in heads.groupby("wave")
    ]
    runs = [str(label) for label in labels] or ["run"]
    options = attrs.evolve(options, time=["wave"], run=runs, names="none", across=True)
    return pd.concat(waves).rename_axis(columns=None), options

"""Diaries and panels: the person, the day and the prompt are never series."""

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError
from graphem_toolkit._reading import read_files
from graphem_toolkit._runs.panel import as_panel

# Three people, five days, four prompts a day.
PERSON, DAY, PROMPT = np.indices((3, 5, 4)).reshape(3, -1) + 1
STEP = 4 * (DAY - 1) + PROMPT
DATE = pd.Timestamp("2022-03-01") + pd.to_timedelta(DAY + 2 * PERSON, "D")
CLOCK = DATE + pd.to_timedelta(
    6 * 60 + 150 * PROMPT + np.random.default_rng(0).integers(0, 90, 60), "min"
)


@pytest.fixture
def moods():
    ratings = np.random.default_rng(1).integers(1, 8, (60, 3))
    return pd.DataFrame(ratings, columns=["calm", "sad", "tense"])


@pytest.fixture
def both(read):
    """The runs of a table, which must be the same from a file and in memory."""

    def both(labels, series, rows=slice(None)):
        given = pd.concat([pd.DataFrame(labels), series], axis=1).iloc[rows]
        runs = read(given).runs
        for run, values in zip(runs, as_panel(given).values, strict=True):
            assert list(run) == list(series)
            np.testing.assert_array_equal(run, values)
        return runs

    return both


def with_nights(values):
    days = np.pad(
        np.reshape(values, (3, 5, 4, 3)).astype(float),
        [(0, 0), (0, 0), (0, 1), (0, 0)],
        constant_values=np.nan,
    )
    return days.reshape(3, 25, 3)[:, :-1]


DIARIES = {
    "usual names": {"subjno": 100 + PERSON, "dayno": DAY, "beep": PROMPT},
    "other usual names": {"ID": PERSON, "day_nr": DAY, "Prompt": PROMPT},
    "unknown names": {"vp": 7 * PERSON, "dag": DAY, "piep": PROMPT},
    "words for people": {"who": np.array(list("_abc"))[PERSON], "day": DAY, "ask": PROMPT},
    "dates": {"pid": PERSON, "date": DATE, "beepno": PROMPT, "beeptime": CLOCK.time},
    "time stamps too": {"pid": PERSON, "sent": CLOCK, "day": DAY, "beep": PROMPT},
    "time stamps and prompts": {"pid": PERSON, "sent": CLOCK, "beep": PROMPT},
    "parts of dates": {"pid": PERSON, "year": 2022, "month": 3, "day": DATE.day, "beep": PROMPT},
    "prompts counted on": {"pid": PERSON, "day": DAY, "beep": STEP},
    "traits": {
        "age": 20 + 3 * PERSON,
        "pid": PERSON,
        "sex": PERSON % 2,
        "day": DAY,
        "beep": PROMPT,
    },
    "time stamps alone": {"person": PERSON, "sent": CLOCK},
}


@pytest.mark.parametrize("form", DIARIES)
def test_each_person_is_a_run_and_a_night_is_not_one_step(form, moods, both):
    np.testing.assert_array_equal(both(DIARIES[form], moods), with_nights(moods))


@pytest.mark.parametrize("form", ["usual names", "unknown names", "dates"])
def test_missed_prompts_and_days_are_gaps(form, moods, both):
    missed = [2, 7, 8, 9, 10, 11, 24, 45]
    runs = both(DIARIES[form], moods, np.delete(np.arange(60), missed))
    np.testing.assert_array_equal(runs, with_nights(moods.drop(missed).reindex(range(60))))


def test_a_diary_in_any_order_can_be_named(moods, read):
    given = moods.assign(**DIARIES["unknown names"]).sample(frac=1, random_state=0)
    table = read(given, run="vp", time="dag,piep")
    runs = [table.runs[table.run_names.index(name)] for name in ("7", "14", "21")]
    np.testing.assert_array_equal(runs, with_nights(moods))


PANELS = {
    "countries": {"country": np.array(list("_abc"))[PERSON], "year": 1990 + STEP},
    "numbered firms": {
        "gvkey": 1000 + 7 * PERSON,
        "date": pd.Timestamp("2020") + pd.to_timedelta(STEP, "D"),
    },
    "recordings": {"series_id": np.array(list("_abc"))[PERSON], "step": STEP},
    "subjects": {"subject": PERSON, "time": STEP},
}


@pytest.mark.parametrize("form", PANELS)
@pytest.mark.parametrize(
    "rows", [slice(None), np.argsort(STEP, kind="stable")], ids=["run", "time"]
)
def test_a_panel_is_runs_whichever_way_it_is_sorted(form, rows, moods, both):
    np.testing.assert_array_equal(
        both(PANELS[form], moods, rows), moods.to_numpy().reshape(3, 20, 3)
    )


@pytest.mark.parametrize(
    "labels",
    [
        {"engine": PERSON, "cycle": STEP},
        {"engine": PERSON.astype("u1"), "cycle": STEP.astype("u1")},
        {"id": PERSON},
        {"subject": PERSON, "born": DATE[19::20].repeat(20), "t": STEP},
    ],
)
def test_runs_are_known_by_how_their_columns_behave(labels, moods, both):
    np.testing.assert_array_equal(both(labels, moods), moods.to_numpy().reshape(3, 20, 3))


def test_ratings_counts_and_switches_are_never_taken_for_labels(read, same):
    rng = np.random.default_rng(0)
    for n in (12, 20, 40, 150):
        walks = rng.integers(-1, 2, (n, 3)).cumsum(0)
        switches = (rng.random((n, 2)) < 0.1).cumsum(0) % 2
        series = pd.DataFrame(np.c_[switches, rng.integers(1, 4, (n, 3)), walks]).add_prefix("s")
        same(read(series), series)


def test_the_times_of_runners_are_no_clock(moods, read):
    minutes = np.random.default_rng(0).integers(1200, 3000, 60)
    laps = [f"0:{m // 60}:{m % 60:02}" for m in minutes]
    given = moods.assign(
        date=PANELS["numbered firms"]["date"], runner=PERSON.astype(str), time=laps
    )
    table = read(given.assign(runner="r" + given.runner))
    np.testing.assert_array_equal(table.runs, moods.to_numpy().reshape(3, 20, 3))


def test_a_number_named_like_a_prompt_does_not_divide_days_that_it_spans(moods, read, same):
    series = moods.assign(occasion=np.repeat([3, 1, 2, 1], 15))
    table = read(series.assign(date=pd.date_range("2020", periods=60)), columns=list(series))
    same(table, series)


def test_a_refusal_names_the_run_at_fault(moods, read):
    given = moods.assign(subject=PERSON, time=np.where(PERSON == 2, DAY, STEP))
    with pytest.raises(InputError, match="run 2: the time is repeated"):
        read(given)


@pytest.mark.parametrize("options", [{}, {"columns": "calm,sad,tense"}])
def test_inputs_are_kept_whatever_they_look_like(options, moods, save):
    inputs = {"dose": 5 * PERSON, "weekday": STEP % 7, "step": STEP}
    path = save(moods.assign(subject=PERSON, time=STEP, **inputs))
    runs = read_files(path, keep="Dose,weekday,step", **options).runs
    np.testing.assert_array_equal(pd.concat(runs), moods.assign(**inputs))


@pytest.mark.parametrize("form", ["usual names", "time stamps alone"])
def test_the_rows_to_give_back_are_those_of_the_diary(form, moods, read):
    given = moods.mask(moods.index.to_series() == 6, axis=0)
    table = read(given.assign(**DIARIES[form]))
    back = [run.iloc[rows] for run, rows in zip(table.runs, table._rows, strict=True)]
    np.testing.assert_array_equal(pd.concat(back), given)


ROW, RANDOM = np.arange(60), np.random.default_rng(0)
DAILY = {"date": pd.date_range("2020", periods=60)}
LOOKALIKES = {
    "a stimulus and its ramp": ({}, {"on": ROW // 10 % 2, "level": ROW % 10}),
    "days since an event": (DAILY, {"dry": ROW % 17}),
    "a running total": (DAILY, {"cases": np.cumsum(ROW % 15 > 0)}),
    "a count of runs": (DAILY, {"run": RANDOM.poisson(3, 60)}),
    "a latency": ({"day": ROW // 24, "hour": ROW % 24}, {"ping": RANDOM.integers(10, 60, 60)}),
    "yearly rain": ({"year": 1950 + ROW}, {"mm": RANDOM.integers(1, 13, 60)}),
    "the day of a first flower": ({"year": 1950 + ROW}, {"doy": RANDOM.integers(80, 120, 60)}),
}


@pytest.mark.parametrize("form", LOOKALIKES)
def test_series_that_look_like_labels_or_times_stay_series(form, moods, both):
    time, columns = LOOKALIKES[form]
    series = moods.assign(**columns)
    np.testing.assert_array_equal(both(time, series), [series])


def test_a_guess_from_numbers_alone_is_a_warning_whose_advice_works(moods, read, same):
    given = moods.assign(dry=STEP, storms=PERSON)
    assert "--time none" in read(given).warnings[0]
    same(read(given, time="none"), given)


def test_labels_that_take_turns_may_be_a_part_of_the_time(moods, read, same):
    given = moods.assign(date=DAILY["date"][:30].repeat(2), shift=["morning", "evening"] * 30)
    assert "--time" in read(given).warnings[0]
    same(read(given, time="date,shift"), moods)


def test_the_notes_of_a_diary_count_its_rows_and_explain_its_nights(moods, read):
    notes = " ".join(read(moods.assign(**DIARIES["usual names"])).notes)
    for words in ("60 rows are taken in order, with no calendar", "4 empty rows for nights"):
        assert words in notes

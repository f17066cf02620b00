"""The reader's thresholds are needed: a table is read rightly with each, and wrongly without it."""

import sys

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError
from graphem_toolkit._reading import arrange_frame

HUGE = 10**6
STEPS = np.arange(60)
DAYS, HOURS = (pd.date_range("2024", periods=60, freq=freq) for freq in ("D", "h"))


def rng():
    return np.random.default_rng(0)


def table(**columns):
    """These columns, and the series a and b."""
    frame = pd.DataFrame(columns or None, None if columns else STEPS)
    return frame.assign(**dict(zip("ab", rng().normal(size=(2, len(frame))).round(3), strict=True)))


def below(header, **columns):
    return header + table(**columns).to_csv(index=False, header=False)


def names(read, content):
    return list(read(content).runs[0])


def a_repeated_first_time_starts_no_run(read):
    return len(read(table(time=np.r_[0, STEPS])).runs) == 1


def random_times_have_no_nights(read):
    times = DAYS[0] + pd.to_timedelta(rng().exponential(3, 400).cumsum(), "h").round("s")
    return len(read(table(time=times)).runs[0]) == 400


def two_rows_may_be_swapped(read):
    times = rng().uniform(1, 9, 60).cumsum()[np.r_[:30, 31, 30, 32:60]]
    return names(read, table(time=times)) == ["a", "b"]


def a_panel_may_repeat_a_time(read):
    rows = np.r_[0, :120]
    return len(read(table(date=DAYS[rows % 60], shop=np.array(["x", "y"])[rows // 60])).runs) == 2


def names_on_two_lines_are_joined(read):
    text = below("low,low,high,high\nX,Y,X,Y\n", **table().add_prefix("other "))
    return names(read, text) == ["low X", "low Y", "high X", "high Y"]


def names_may_stand_above_units(read):
    return names(read, below("rain,flow\n(mm),(l/s)\n")) == ["rain", "flow"]


def export_details_are_no_data(read):
    return names(read, below("Rows,60,\nremark,a,b\n", remark=["fine"] * 60)) == ["a", "b"]


def numbers_head_fractions_after_one_whole_row(read):
    return names(read, below("0,1\n4,7\n")) == ["0", "1"]


def two_stray_quotes_swallow_no_rows(read):
    lines = below("remark,a,b\n", remark=["fine"] * 60).splitlines()
    lines[2], lines[58] = '"fine,0.1,0.2', 'fine",0.3,0.4'
    try:
        read("\n".join(lines))
    except InputError as error:
        return "never closes" in str(error)
    return False


def genes_with_time_across_may_repeat(read):
    frame = pd.DataFrame(rng().normal(size=(8, 5)), columns=[f"t{10 * k}" for k in range(5)])
    return read(frame.assign(gene=list("aabbccde"))).runs[0].shape == (5, 8)


def a_holiday_may_move_a_weekly_close(read):
    days = DAYS[0] + pd.to_timedelta(7 * STEPS - (STEPS == 9), "D")
    return "of 7 days" in read(table(date=days)).notes[0]


def rounded_times_are_regular(read):
    found = read(table(step=(STEPS / 3).round(3)))
    return list(found.runs[0]) == ["a", "b"] and not found.warnings


def jittered_times_have_a_step(read):
    return "steps of" in read(table(time=STEPS + rng().uniform(0, 0.1, 60))).notes[0]


def a_few_values_may_count_up_by_chance(read):
    return "cases" in names(read, table(cases=[3, 4, 5, 6, 7]))


def one_prompt_a_day_is_no_diary(read):
    return read(table(date=DAYS, occasion=1)).runs[0].index.equals(DAYS)


def a_count_of_beeps_is_no_prompt(read):
    return "beep" in names(read, table(time=HOURS[9:], beep=rng().poisson(3, 51)))


def a_counter_may_lose_rows(read):
    return names(read, table(step=np.delete(STEPS / 2, [9, 20]))) == ["a", "b"]


def a_shuffled_clock_may_lose_a_row(read):
    clock = [f"10:{minute:02}" for minute in rng().permutation(np.delete(STEPS, 9))]
    return len(read(table(clock=clock)).runs[0]) == 60


def a_series_beside_text_is_no_time(read):
    return names(read, table(remark=["fine"] * 60)) == ["a", "b"]


def the_long_level_of_an_index_is_the_time(read):
    index = pd.MultiIndex.from_product([STEPS[:20] ** 2, [7, 2, 4]])
    return len(arrange_frame(table().set_axis(index))) == 3


# The value that switches each off, and a table on which that shows. The tests of the shapes and
# of the times fail without the others.
THRESHOLDS = {
    "_arrange._SHORTEST_RUN": (1, a_repeated_first_time_starts_no_run),
    "_calendar._NIGHTLY": (0, random_times_have_no_nights),
    "_column.NEARLY_ALL": (0.9999, two_rows_may_be_swapped),
    "_labels.SLIPS": (0, a_panel_may_repeat_a_time),
    "_layout._DETAILS_WITHIN": (1, export_details_are_no_data),
    "_layout._MAX_HEADER": (1, names_on_two_lines_are_joined),
    "_layout._NAMES_WITHIN": (1, names_may_stand_above_units),
    "_lines._FEW_ROWS": (1, numbers_head_fractions_after_one_whole_row),
    "_lines._MAX_CELL_LINES": (HUGE, two_stray_quotes_swallow_no_rows),
    "_shapes._NAMED_REPEATS": (0.1, genes_with_time_across_may_repeat),
    "_steps.EXACT": (0, rounded_times_are_regular),
    "_steps.SINGLE_STEP": (1.0001, jittered_times_have_a_step),
    "_steps.TOLERANCE": (0.03, a_holiday_may_move_a_weekly_close),
    "_time_columns.FEWEST_ROWS": (2, a_few_values_may_count_up_by_chance),
    "_time_columns.ROUNDING": (0, rounded_times_are_regular),
    "_time_columns._EVEN_CLOCK": (1, a_shuffled_clock_may_lose_a_row),
    "_time_columns._EVEN_COUNTER": (1, a_counter_may_lose_rows),
    "_time_columns._IN_TURN": (-1, a_count_of_beeps_is_no_prompt),
    "_time_columns._MANY_RUNS": (HUGE, the_long_level_of_an_index_is_the_time),
    "_time_columns._PROMPTS_A_DAY": (0.5, one_prompt_a_day_is_no_diary),
    "_time_columns._SHARED": (1, a_series_beside_text_is_no_time),
}


@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_the_right_reading_is_lost_without_the_threshold(threshold, read, monkeypatch):
    (off, is_right), (home, name) = THRESHOLDS[threshold], threshold.split(".")
    assert is_right(read)
    prefix = "graphem_toolkit._reading." + home * name.startswith("_")
    for key, module in list(sys.modules.items()):
        if key.startswith(prefix) and hasattr(module, name):
            monkeypatch.setattr(module, name, off)
    try:
        assert not is_right(read)
    except InputError:
        return  # the table is now refused

"""`graphem forecast` and `graphem smooth`. Standard output holds the table and nothing else."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Self

import attrs
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array, check_count
from graphem_toolkit._adjustments.preparation import Preparation
from graphem_toolkit._cli import outputs, terminal
from graphem_toolkit._cli.options import as_flags, given
from graphem_toolkit._cli.reading_options import Reading
from graphem_toolkit._common.atomic import split_path, write_file
from graphem_toolkit._common.words import listed
from graphem_toolkit._reading import Table, future_index, look_up, read_series
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import forecast_run, impute_run, smooth_run
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Run, as_panel
from graphem_toolkit._saving import MODEL_FILE, read_model
from graphem_toolkit._task.start import check_sizes

_PARTS = ("mean", "lower", "upper")


@attrs.frozen(eq=False)
class Job:
    """A saved model, and the runs of its series by name, as they are in the files."""

    fitted: Fitted
    preparation: Preparation
    runs: dict[str, pd.DataFrame]
    out: Path | None

    @classmethod
    def start(
        cls, model: Path, files: list[str], out: Path | None, reading: Reading, *, forget: bool
    ) -> Self:
        """Load the model, check the destination, and read the files as the fit did."""
        fitted, recipe = read_model(model)
        out = None if out == Path("-") else out
        if out is not None:
            folder, name = split_path(out)
            outputs.check_destination(folder, [name], [model, model / MODEL_FILE, *files])
        options = given(reading)
        kept = {key: value for key, value in recipe.reading.items() if key not in options}
        if kept and not forget:
            _note(f"Reading as in the fit, with {as_flags(kept)}; --forget drops these.")
            options |= kept
        table = read_series(files, **options)
        for note in table.notes:
            _note(note)
        for message in table.warnings:
            terminal.warn(message)
        return cls(fitted, recipe.preparation, _matched(table, fitted.columns), out)

    def forecast(self, n_steps: int, level: float) -> None:
        """Predict the series themselves, whatever was done to them for the fit."""
        check_count("--steps", n_steps)
        tables = []
        for run in self.runs.values():
            parts = forecast_run(*self._in_levels(run), list(run), n_steps, level)
            future = future_index(run.index, n_steps)
            baseline = self.preparation.baseline(run.index.append(future))[len(run) :]
            tables.append(_long([part + baseline for part in parts], future, list(run)))
        self._deliver(
            tables, f"forecasts of the series themselves, with {100 * level:g} % intervals"
        )

    def impute(self) -> None:
        """Fill the gaps of the series themselves, and leave each value as it is."""
        tables = []
        for run in self.runs.values():
            filled = impute_run(*self._in_levels(run), list(run))
            filled = run.where(run.notna(), filled + self.preparation.baseline(run.index))
            filled.insert(0, "time", _times(run.index), allow_duplicates=True)
            tables.append(filled)
        self._deliver(tables, "the series themselves, with each gap filled by its expected value")

    def smooth(self, level: float) -> None:
        """Estimate the states. Those of a known model have no monthly means to get back."""
        tables, direct = [], not self.fitted.known
        for run in map(self.preparation.apply, self.runs.values()):
            seasons = self.preparation.seasons(run.index) if direct else 0.0
            smoother, names = Smoother.of(self.fitted), self.fitted.names
            parts = smooth_run(smoother, _checked(smoother, run), names, level, direct=direct)
            tables.append(_long([p + seasons for p in parts], run.index, names))
        if direct:
            what = "the series' changes" if self.preparation.difference else "the series"
            what += "" if self.preparation.month_means is None else ", monthly means included,"
            what += " without measurement noise"
        else:
            what = f"the states behind {self.preparation.description or 'the series'}"
        self._deliver(tables, f"{what}, with {100 * level:g} % intervals")

    def _in_levels(self, run: pd.DataFrame) -> tuple[Smoother, Run]:
        smoother, rest = Smoother.of(self.fitted), run - self.preparation.baseline(run.index)
        if self.preparation.difference:
            if self.fitted.approximate:
                raise InputError(
                    "The model was fitted with an approximate E-step, so its changes cannot be "
                    "added up; take the changes beforehand, and fit without --difference."
                )
            smoother = Smoother(self.preparation.level_model(self.fitted.model, rest))
        return smoother, _checked(smoother, rest)

    def _deliver(self, tables: list[pd.DataFrame], what: str) -> None:
        if len(tables) > 1:
            for name, table in zip(self.runs, tables, strict=True):
                table.insert(0, "run", name, allow_duplicates=True)
        text = outputs.csv_text(pd.concat(tables, ignore_index=True))
        if self.preparation.description:
            _note(f"The model was fitted to {self.preparation.description}.")
        if self.out is None:
            _note(f"The table holds {what}.")
            terminal.write(text)
        else:
            write_file("--out", self.out, text)
            _note(f"Wrote to {self.out}: {what}.")


def _checked(smoother: Smoother, frame: pd.DataFrame) -> Run:
    panel = as_panel(frame.to_numpy())
    check_sizes(smoother.model, panel)
    return panel.runs[0]


def _note(message: str) -> None:
    terminal.say(message, aside=True)


def _matched(table: Table, series: list[Hashable]) -> dict[str, pd.DataFrame]:
    """The model's series, by name. Those of an array have none, and go by position."""
    found = list(table.runs[0].columns)
    names = [str(name) for name in series]
    by_position = series == list(range(len(found))) and set(names) != set(found)
    wanted = found if by_position else look_up(names, table.runs[0], "The model")
    if unused := [name for name in found if name not in wanted]:
        _note(f"Set aside {listed(unused)}, which the model does not have.")
    return {name: run[wanted] for name, run in zip(table.run_names, table.runs, strict=True)}


def _long(parts: Sequence[Array], index: pd.Index, names: Sequence[Hashable]) -> pd.DataFrame:
    """One row for each step and series, from a mean and the ends of its interval."""
    columns = {key: part.ravel() for key, part in zip(_PARTS, parts, strict=True)}
    table = pd.DataFrame({"series": [str(name) for name in names] * len(index)} | columns)
    table.insert(0, "time", _times(index).repeat(len(names)))
    return table


def _times(index: pd.Index) -> pd.Index:
    """The times, or else the numbers of the steps, from 1."""
    return index + 1 if index.dtype.kind == "i" and index.name is None else index

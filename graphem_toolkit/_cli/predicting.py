"""The commands that use a saved model. Standard output holds the table and nothing else."""

import contextlib
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from graphem_core import InputError
from graphem_core._checks import Array, check_count
from graphem_toolkit._cli import future, outputs, terminal
from graphem_toolkit._cli.options import as_flags, given, in_flags
from graphem_toolkit._cli.reading_options import Reading
from graphem_toolkit._common.atomic import split_path, write_file
from graphem_toolkit._common.progress import progress_bar
from graphem_toolkit._common.words import count, listed
from graphem_toolkit._reading import Integers, Table, look_up, read_files
from graphem_toolkit._result.effects import effects
from graphem_toolkit._result.explanations import explain
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import forecast_run, impute_run, smooth_run
from graphem_toolkit._result.responses import impulse_responses
from graphem_toolkit._result.scenarios import held_values, scenario_run
from graphem_toolkit._result.shares import check_bound, variance_shares
from graphem_toolkit._result.smoother import Smoother
from graphem_toolkit._runs.panel import Run
from graphem_toolkit._saving import MODEL_FILE, Recipe, read_model

_PARTS = ("mean", "lower", "upper")


@attrs.frozen(eq=False)
class Saved:
    """A saved model, and the file for the table that is made from it."""

    fitted: Fitted
    recipe: Recipe
    out: Path | None

    @classmethod
    def open(cls, model: Path, out: Path | None, files: Sequence[str]) -> Self:
        """Load the model, and check that the destination is none of the files that are read."""
        fitted, recipe = read_model(model)
        if out is not None:
            folder, name = split_path(out)
            outputs.check_destination(folder, [name], [model, model / MODEL_FILE, *files])
        return cls(fitted, recipe, out)

    def responses(self, n_steps: int, level: float, shocks: list[str]) -> None:
        """Follow the shocks to these series, or to all."""
        chosen = _named("--shock", shocks, self.fitted.names)
        what = f"the responses to each shock, with {100 * level:g} % intervals"
        self._follow(impulse_responses, n_steps, level, chosen, what)

    def effects(self, n_steps: int, level: float, sources: list[str]) -> None:
        """Hold these series or inputs higher, or each in turn."""
        chosen = _named("--source", sources, [*self.fitted.names, *self.fitted.inputs.names])
        what = f"the effects of each source, with {100 * level:g} % intervals for the total"
        self._follow(effects, n_steps, level, chosen, what)

    def _follow(self, ask: Any, n_steps: int, level: float, chosen: list[Any], what: str) -> None:
        arguments = self.fitted, check_count("--steps", n_steps, minimum=0), level, chosen or None
        with progress_bar() as progress:
            table = ask(*arguments, differenced=self.differenced, progress=progress)
        self.deliver(table, what, table.attrs["notes"])

    def shares(self, n_steps: int, generalised: bool, bound: str | None) -> None:
        """Split each series' forecast error."""
        n_steps, bound = check_count("--steps", n_steps), check_bound(bound, "--bound")
        table = variance_shares(
            self.fitted, n_steps, generalised, bound, differenced=self.differenced
        )
        table.insert(0, "target \\ source", table.index, allow_duplicates=True)
        what = f"{f'the {bound} end of ' if bound else ''}each source's share in each target"
        self.deliver(table, what, table.attrs["notes"])

    def applied_to(self, files: list[str], reading: Reading, *, forget: bool) -> "Job":
        """Read the files as the fit did."""
        options, columns = given(reading), self.fitted.all_columns
        kept = {key: value for key, value in self.recipe.reading.items() if key not in options}
        if kept and not forget:
            _note(f"Reading as in the fit, with {as_flags(kept)}; --forget drops these.")
            options |= kept
        keep = [c for c in columns if isinstance(c, str)]
        timeline = self.fitted.preprocessing.timeline
        by = self.fitted.contexts and self.fitted.contexts.by
        table = read_files(
            files,
            keep=keep,
            by=by,
            switches=False,
            tagged=True,
            gridded=bool(timeline.calendar),
            **options,
        )
        for note in table.notes:
            _note(note)
        for message in table.warnings:
            terminal.warn(message)
        labels = _matched(table, columns)
        runs = [run[labels].set_axis(pd.Index(columns), axis=1) for run in table.runs]
        named = dict(zip(table.run_names, runs, strict=True))
        return Job(self, named, dict(zip(columns, labels, strict=True)), table._rows, options)

    @property
    def differenced(self) -> bool:
        """Whether the model was given the changes of every series."""
        return self.recipe.preparation.difference

    def deliver(self, table: pd.DataFrame, what: str, notes: Sequence[str] = ()) -> None:
        """Write the table, and say how to read it and what it holds."""
        for note in notes:
            _note(in_flags(note))
        if self.recipe.preparation.description:
            _note(f"The model was fitted to {self.recipe.preparation.description}.")
        if self.out is None:
            _note(f"The table holds {what}.")
            terminal.write(outputs.csv_text(table))
        else:
            write_file("--out", self.out, outputs.csv_text(table))
            _note(f"Wrote to {self.out}: {what}.")


@attrs.frozen(eq=False)
class Job:
    """A saved model, and the runs of its series and inputs, under the model's own names.

    `labels` are the series' names in the files, and `rows` those of each run that are given back.
    """

    saved: Saved
    runs: dict[str, pd.DataFrame]
    labels: dict[Hashable, Hashable]
    rows: list[Integers]
    reading: dict[str, Any]

    def forecast(
        self, n_steps: int | None, level: float, inputs: str | None, hold: list[str]
    ) -> None:
        """Predict the series themselves, whatever was done to them for the fit."""
        if n_steps is not None:
            check_count("--steps", n_steps)
        fitted, preparation = self.saved.fitted, self.saved.recipe.preparation
        tables, series, notes = [], fitted.columns, []
        fixed = {self._column("--hold", name): values for name, values in map(_setting, hold)}
        for run, u in self._with_futures(n_steps, inputs):
            n = n_steps or (max(map(len, fixed.values()), default=1) if u is None else len(u))
            smoother, placed = self._in_levels(run)
            ahead = placed.ahead(n)
            baseline = preparation.baseline(run.index.append(ahead))[len(run) :]
            if fixed:
                held = held_values(fitted, placed, fixed, n, "--hold") - baseline
                levels = (smoother, placed) if preparation.difference else None
                prepared = self._checked(preparation.apply(run)) if levels else placed
                parts = scenario_run(fitted, prepared, held, level, u, in_levels=levels)
                notes += parts.mean.attrs["notes"]
            else:
                parts = forecast_run(smoother, placed, series, n, level, u)
            means = [np.asarray(part) + baseline for part in parts]
            tables.append(
                _long(means, outputs.time_labels(ahead), [self.labels[c] for c in series])
            )
        what = f"forecasts of the series themselves, with {100 * level:g} % intervals"
        self._deliver(tables, what, list(dict.fromkeys(notes)))

    def explain(self, series: str, bound: str | None) -> None:
        """Split a series as the model saw it: after --difference, its changes."""
        fitted, preparation = self.saved.fitted, self.saved.recipe.preparation
        runs = [preparation.apply(run) for run in self.runs.values()]
        name, bound = self._column("--series", series), check_bound(bound, "--bound")
        checked, prepared = [self._checked(run) for run in runs], bool(preparation.description)
        tables, notes = explain(fitted, checked, name, bound, prepared=prepared)
        for i, (run, rows) in enumerate(zip(runs, self.rows, strict=True)):
            tables[i].insert(0, "time", outputs.time_labels(run.index), allow_duplicates=True)
            tables[i] = tables[i].iloc[preparation.rows(rows)]
        what = f"{f'the {bound} end of ' if bound else ''}each cause's part in {self.labels[name]}"
        self._deliver(tables, what, notes)

    def _column(self, flag: str, text: str) -> Hashable:
        """The model's name for the one column that a flag names."""
        labels = list(self.labels.values())
        if len(found := _named(flag, [text], labels)) != 1:
            raise InputError(f"{flag} names {count(len(found), 'series')}; name one.")
        return list(self.labels)[labels.index(found[0])]

    def _with_futures(
        self, n_steps: int | None, file: str | None
    ) -> list[tuple[pd.DataFrame, Array | None]]:
        """The past of each run, and the inputs of the steps ahead."""
        if not (names := self.saved.fitted.inputs.names):
            if file is not None:
                raise InputError("--inputs is given, but the model has no inputs; leave it out.")
            return [(run, None) for run in self.runs.values()]
        if file is None:
            pairs = [future.trailing(run, names) for run in self.runs.values()]
        else:
            ahead = future.from_file(
                file, self.runs, {c: self.labels[c] for c in names}, self.reading
            )
            pairs = list(zip(self.runs.values(), ahead, strict=True))
        timeline = self.saved.fitted.preprocessing.timeline
        return [
            (past, future.checked(past, u, n_steps, timeline, file).to_numpy()) for past, u in pairs
        ]

    def impute(self) -> None:
        """Fill the gaps of the series themselves, and leave each value as it is."""
        tables, series = [], self.saved.fitted.columns
        for run, rows in zip(self.runs.values(), self.rows, strict=True):
            expected = np.asarray(impute_run(*self._in_levels(run), series))
            expected = expected + self.saved.recipe.preparation.baseline(run.index)
            filled = run.fillna(pd.DataFrame(expected, run.index, series))
            filled = filled.set_axis(list(self.labels.values()), axis=1)
            filled.insert(0, "time", outputs.time_labels(run.index), allow_duplicates=True)
            tables.append(filled.iloc[rows])
        self._deliver(tables, "the series themselves, with each gap filled by its expected value")

    def smooth(self, level: float) -> None:
        """Estimate the states. Those of a known model have no monthly means to get back."""
        fitted, preparation = self.saved.fitted, self.saved.recipe.preparation
        tables, direct, smoother = [], not fitted.known, Smoother.of(fitted)
        for whole, rows in zip(self.runs.values(), map(preparation.rows, self.rows), strict=True):
            run = preparation.apply(whole)
            seasons = preparation.seasons(run.index) if direct else 0.0
            parts = smooth_run(smoother, self._checked(run), fitted.names, level, direct=direct)
            means = [(np.asarray(part) + seasons)[rows] for part in parts]
            tables.append(_long(means, outputs.time_labels(run.index)[rows], fitted.names))
        if direct:
            what = "the series' changes" if preparation.difference else "the series"
            what += "" if preparation.month_means is None else ", monthly means included,"
            done = fitted.adjustments
            what += " without measurement noise"
            what += " and outliers" * bool(done and done.outliers.sought)
        else:
            what = f"the states behind {preparation.description or 'the series'}"
        self._deliver(tables, f"{what}, with {100 * level:g} % intervals")

    def _in_levels(self, run: pd.DataFrame) -> tuple[Smoother, Run]:
        fitted, preparation = self.saved.fitted, self.saved.recipe.preparation
        smoother, rest = Smoother.of(fitted), run - preparation.baseline(run.index)
        rest.attrs = run.attrs
        if preparation.difference:
            if fitted.approximate:
                raise InputError(
                    "The model was fitted with an approximate E-step, so its changes cannot be "
                    "added up; take the changes beforehand, and fit without --difference."
                )
            smoother = Smoother(preparation.level_model(fitted.model, rest))
        return smoother, self._checked(rest)

    def _checked(self, run: pd.DataFrame) -> Run:
        return self.saved.fitted.panel(run).runs[0]

    def _deliver(self, tables: list[pd.DataFrame], what: str, notes: Sequence[str] = ()) -> None:
        self.saved.deliver(outputs.joined(tables, list(self.runs)), what, notes)


def _note(message: str) -> None:
    terminal.say(message, aside=True)


def _named(flag: str, texts: list[str], names: Sequence[Hashable]) -> list[Hashable]:
    """Those of the names that the texts list."""
    spelt = {str(name): name for name in names}
    known = pd.DataFrame(columns=list(spelt))
    return [spelt[str(one)] for text in texts for one in look_up(text, known, flag)]


def _setting(text: str) -> tuple[str, list[float]]:
    """The name and the values of one --hold."""
    name, _, values = text.rpartition("=")
    with contextlib.suppress(ValueError):
        if name:
            return name, [float(value) for value in values.split(",")]
    raise InputError(f"--hold is {text!r}; write a name and numbers, as in rate=2 or rate=2,2.5,3.")


def _matched(table: Table, columns: list[Hashable]) -> list[Hashable]:
    """The model's columns, by name. Those of an array have none, and go by position."""
    found = list(table.runs[0].columns)
    names = [str(name) for name in columns]
    by_position = columns == list(range(len(found))) and set(names) != set(found)
    wanted = found if by_position else look_up(names, table.runs[0], "The model")
    if unused := [name for name in found if name not in wanted]:
        _note(f"Set aside {listed(unused)}, which the model does not have.")
    return wanted


def _long(parts: Sequence[Array], times: pd.Index, names: Sequence[Hashable]) -> pd.DataFrame:
    """One row for each step and series, from a mean and the ends of its interval."""
    columns = {key: part.ravel() for key, part in zip(_PARTS, parts, strict=True)}
    table = pd.DataFrame({"series": [str(name) for name in names] * len(times)} | columns)
    table.insert(0, "time", times.repeat(len(names)))
    return table

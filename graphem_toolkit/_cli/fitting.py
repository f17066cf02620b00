"""`graphem discover` and `graphem fit`: read, prepare, fit, write and tell."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import attrs
import pandas as pd

from graphem_core import GraphEMWarning, InputError
from graphem_core._checks import check_count
from graphem_toolkit._adjustments.preparation import Preparation
from graphem_toolkit._cli import choices, outputs, summary, tables, terminal
from graphem_toolkit._cli.options import (
    Estimating,
    Preparing,
    Resampling,
    as_flags,
    given,
    in_flags,
)
from graphem_toolkit._cli.reading_options import Reading
from graphem_toolkit._common.atomic import write_files
from graphem_toolkit._common.progress import Progress, progress_bar
from graphem_toolkit._common.words import listed
from graphem_toolkit._estimator.bootstrap import bootstrap_table
from graphem_toolkit._estimator.pipeline import fit_data
from graphem_toolkit._reading import Table, look_up, name_of, read_files
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import check_level
from graphem_toolkit._saving import MODEL_FILE, Recipe, model_text
from graphem_toolkit._task.settings import Settings

_ALWAYS = ["edges.csv", "transition.csv", "graph.graphml", MODEL_FILE, "report.html"]


@attrs.frozen
class Request:
    """A command as it was typed. The two differ only in their defaults: discover is `automatic`."""

    files: list[str]
    reading: Reading
    preparing: Preparing
    estimating: Estimating
    resampling: Resampling
    automatic: bool


def run_fit(request: Request, out: Path, *, as_json: bool) -> None:
    """Everything that can be refused is checked before the fit, and files precede the summary."""
    resampling = request.resampling
    sources: list[str | Path] = [*request.files, *choices.files_read(request.estimating)]
    check_level(resampling.level)
    if resampling.bootstrap is not None:
        check_count("--bootstrap", resampling.bootstrap, minimum=2)
    outputs.check_destination(out, _ALWAYS, sources)

    with _collected_warnings() as later:
        table, settings, recipe = _read(request)
        possible = tables.possible(settings, bootstrap=resampling.bootstrap is not None)
        outputs.check_destination(out, possible, sources)
        for note in [] if as_json else table.notes:
            terminal.say(note)
        for message in table.warnings:
            terminal.warn(message)
        with progress_bar() as progress:
            fitted, bootstrap = _fit(request, table.runs, settings, progress)
            table = attrs.evolve(table, warnings=[*table.warnings, *later])
            later[:0] = [in_flags(message) for message in fitted.warnings]
            progress("Writing the results", 0, 1)
            further = tables.further(fitted, table, bootstrap)
            contents = _contents(request, fitted, further, table, recipe)
    write_files("--out", out, dict.fromkeys(tables.stale(out, sources)) | contents)

    outcome = summary.Outcome(fitted, further, table, resampling.level, out, list(contents))
    if as_json:
        terminal.write(summary.json_text(outcome, list(dict.fromkeys([*table.warnings, *later]))))
    else:
        summary.show(outcome)
    for message in dict.fromkeys(later):
        terminal.warn(message)


def _read(request: Request) -> tuple[Table, Settings, Recipe]:
    """The table as the fit will see it, the settings, and how to read such files again."""
    options, reading = request.estimating, given(request.reading)
    inputs, preparing = choices.unless_off(options.inputs), request.preparing
    gridded = (
        request.automatic if options.step is None else choices.unless_off(options.step) is not None
    )
    with progress_bar() as progress:
        progress("Reading", 0, 1)
        table = read_files(
            request.files,
            keep=inputs,
            by=choices.unless_off(options.by),
            switches=request.automatic,
            gridded=gridded,
            tagged=True,
            **reading,
        )
    known = options.model or choices.known_files(options)
    if not known:  # a known model counts on every column, and takes no adjustments
        table = _without_empty_columns(table, inputs, preparing.difference)
    seed, automatic = request.resampling.seed, request.automatic
    settings = choices.make_settings(options, table.runs, seed, automatic=automatic)
    if not known:
        settings, preparing = choices.share_preparing(settings, preparing)
    preparation = Preparation.learn(table.runs, **vars(preparing))
    if preparation.description:
        table = attrs.evolve(
            table,
            runs=[preparation.apply(run) for run in table.runs],
            rows=[preparation.rows(rows) for rows in table._rows],
            notes=[*table.notes, f"The graph is that of {preparation.description}."],
        )
    return (
        table,
        choices.with_known_model(settings, options, table.runs),
        Recipe(reading, preparation),
    )


def _without_empty_columns(table: Table, inputs: str | None, difference: bool) -> Table:
    seen = pd.concat([run.diff() if difference else run for run in table.runs]).notna().any()
    lack = "no two values in a row to take a change of" if difference else "no values"
    if not seen.any():
        raise InputError(f"The series have {lack}; check --columns and --missing.")
    seen |= seen.index.isin(look_up(inputs or [], table.runs[0]))
    if seen.all():
        return table
    return attrs.evolve(
        table,
        runs=[run.loc[:, seen] for run in table.runs],
        warnings=[*table.warnings, f"Set aside {listed(list(seen.index[~seen]))}, with {lack}."],
    )


@contextlib.contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Gather the texts of Python's warnings, each once, to follow the result that they qualify."""
    messages: list[str] = []

    def collect(message: object, *_: object, **__: object) -> None:
        if (text := in_flags(str(message))) not in messages:
            messages.append(text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", GraphEMWarning)
        warnings.showwarning = collect
        yield messages


def _fit(
    request: Request, runs: list[pd.DataFrame], settings: Settings, progress: Progress
) -> tuple[Fitted, pd.DataFrame | None]:
    data, resampling = runs if len(runs) > 1 else runs[0], request.resampling
    progress("Looking at the series", 0, 1)
    estimator = "AutoGraphEM" if request.automatic else "GraphEM"
    fitted, _ = fit_data(data, settings, progress, estimator)
    if resampling.bootstrap is None:
        return fitted, None
    return fitted, bootstrap_table(
        fitted.panel(data), settings, fitted, resampling.bootstrap, resampling.level, progress
    )


def _described(request: Request, recipe: Recipe) -> dict[str, str]:
    """What the command did beyond the estimator's parameters. A report shows no folders."""
    resampling = request.resampling
    resamples = f"{resampling.bootstrap} resamples, {100 * resampling.level:g} % intervals"
    settings = {
        "Files": ", ".join(Path(name_of(file)).name for file in request.files),
        "Reading": as_flags(recipe.reading),
        "Fitted to": recipe.preparation.description,
        "Matrices": ", ".join(path.name for path in choices.files_read(request.estimating)),
        "Bootstrap": resamples if resampling.bootstrap else "",
    }
    return {key: text for key, text in settings.items() if text}


def _contents(
    request: Request, fitted: Fitted, further: dict[str, pd.DataFrame], table: Table, recipe: Recipe
) -> dict[str, str]:
    from graphem_toolkit._report import render_report

    first, *others = request.files
    report = render_report(
        fitted,
        table.runs,
        run_names=table.run_names,
        title=Path(name_of(first)).name + (f" and {len(others)} more" if others else ""),
        settings=_described(request, recipe),
        notes=table.notes,
        warnings=[message for message in table.warnings if message not in fitted.warnings],
        bootstrap=further.get(tables.BOOTSTRAP),
    )
    return {
        "edges.csv": outputs.csv_text(fitted.edge_table()),
        **{name: outputs.csv_text(rows) for name, rows in further.items()},
        "transition.csv": outputs.transition_text(fitted),
        "graph.graphml": outputs.graphml_text(fitted),
        MODEL_FILE: model_text(fitted, recipe),
        "report.html": report,
    }

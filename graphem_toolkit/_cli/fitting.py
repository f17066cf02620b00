"""`graphem fit`: read, prepare, fit, write and tell."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import attrs
import pandas as pd

from graphem_core import GraphEMWarning, InputError
from graphem_core._checks import check_count
from graphem_toolkit._adjustments.preparation import Preparation
from graphem_toolkit._cli import outputs, summary, terminal
from graphem_toolkit._cli.choices import files_read, known_files, make_estimator
from graphem_toolkit._cli.options import Estimating, Preparing, Resampling, as_flags, given
from graphem_toolkit._cli.reading_options import Reading
from graphem_toolkit._common.atomic import write_files
from graphem_toolkit._common.progress import progress_bar
from graphem_toolkit._common.words import listed
from graphem_toolkit._estimator.estimator import GraphEM
from graphem_toolkit._reading import Table, name_of, read_series
from graphem_toolkit._result.fitted import Fitted
from graphem_toolkit._result.prediction import check_level
from graphem_toolkit._saving import MODEL_FILE, Recipe, model_text

_ALWAYS = ["edges.csv", "transition.csv", "graph.graphml", MODEL_FILE, "report.html"]
_BOOTSTRAP = "bootstrap.csv"


def run_fit(
    files: list[str],
    out: Path,
    reading: Reading,
    preparing: Preparing,
    estimating: Estimating,
    resampling: Resampling,
    *,
    as_json: bool,
) -> None:
    """Everything that can be refused is checked before the fit, and files precede the summary."""
    check_level(resampling.level)
    if resampling.bootstrap is not None:
        check_count("--bootstrap", resampling.bootstrap, minimum=2)
    names = _ALWAYS + [_BOOTSTRAP] * bool(resampling.bootstrap or _has_old_bootstrap(out))
    outputs.check_destination(out, names, [*files, *files_read(estimating)])

    table = read_series(files, **given(reading))
    if not (estimating.model or known_files(estimating)):  # a known model counts on every column
        table = _without_empty_columns(table, preparing.difference)
    recipe = Recipe(given(reading), Preparation.learn(table.runs, **vars(preparing)))
    table = _prepared(table, recipe.preparation)
    for note in [] if as_json else table.notes:
        terminal.say(note)
    for message in table.warnings:
        terminal.warn(message)

    with _collected_warnings() as later:
        estimator = make_estimator(estimating, table.runs, resampling.seed)
        fitted, bootstrap = _fit(estimator, table.runs, resampling)
        own = [message for message in later if message not in fitted.warnings]
        table = attrs.evolve(table, warnings=[*table.warnings, *own])
        settings = _settings(files, recipe, estimating, resampling)
        contents = _contents(fitted, bootstrap, table, recipe, _title(files), settings)
    write_files("--out", out, {name: contents.get(name) for name in names})

    outcome = summary.Outcome(fitted, bootstrap, table, out, list(contents))
    if as_json:
        terminal.write(summary.json_text(outcome, list(dict.fromkeys([*table.warnings, *later]))))
    else:
        summary.show(outcome, resampling.level)
    for message in later:
        terminal.warn(message)


def _has_old_bootstrap(out: Path) -> bool:
    """An earlier run's file must go, but one that merely has its name is not ours to remove."""
    with contextlib.suppress(OSError):
        if (out / _BOOTSTRAP).is_file():
            with (out / _BOOTSTRAP).open("rb") as stream:
                return stream.read(100).startswith(b"source,target,lag,weight,score,frequency")
    return False


def _without_empty_columns(table: Table, difference: bool) -> Table:
    seen = pd.concat([run.diff() if difference else run for run in table.runs]).notna().any()
    lack = "no two values in a row to take a change of" if difference else "no values"
    if not seen.any():
        raise InputError(f"The series have {lack}; check --columns and --missing.")
    if seen.all():
        return table
    return attrs.evolve(
        table,
        runs=[run.loc[:, seen] for run in table.runs],
        warnings=[*table.warnings, f"Set aside {listed(list(seen.index[~seen]))}, with {lack}."],
    )


def _prepared(table: Table, preparation: Preparation) -> Table:
    if not preparation.description:
        return table
    return attrs.evolve(
        table,
        runs=[preparation.apply(run) for run in table.runs],
        notes=[*table.notes, f"The graph is that of {preparation.description}."],
    )


@contextlib.contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Gather the texts of Python's warnings, each once, to follow the result that they qualify."""
    messages: list[str] = []

    def collect(message: object, *_: object, **__: object) -> None:
        if str(message) not in messages:
            messages.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", GraphEMWarning)
        warnings.showwarning = collect
        yield messages


def _fit(
    estimator: GraphEM, runs: list[pd.DataFrame], resampling: Resampling
) -> tuple[Fitted, pd.DataFrame | None]:
    data = runs if len(runs) > 1 else runs[0]
    fitted = estimator.fit(data, progress=True)._fitted
    if resampling.bootstrap is None:
        return fitted, None
    return fitted, estimator.bootstrap(data, resampling.bootstrap, level=resampling.level)


def _title(files: list[str]) -> str:
    more = f" and {len(files) - 1} more" if len(files) > 1 else ""
    return Path(name_of(files[0])).name + more


def _settings(
    files: list[str], recipe: Recipe, estimating: Estimating, resampling: Resampling
) -> dict[str, str]:
    """What the command did beyond the estimator's parameters. A report shows no folders."""
    resamples = f"{resampling.bootstrap} resamples, {100 * resampling.level:g} % intervals"
    settings = {
        "Files": ", ".join(Path(name_of(file)).name for file in files),
        "Reading": as_flags(recipe.reading),
        "Fitted to": recipe.preparation.description,
        "Matrices": ", ".join(path.name for path in files_read(estimating)),
        "Bootstrap": resamples if resampling.bootstrap else "",
    }
    return {key: text for key, text in settings.items() if text}


def _contents(
    fitted: Fitted,
    bootstrap: pd.DataFrame | None,
    table: Table,
    recipe: Recipe,
    title: str,
    settings: dict[str, str],
) -> dict[str, str]:
    with progress_bar() as progress:
        progress("Drawing the report", 0, 1)
        from graphem_toolkit._report import render_report

        report = render_report(
            fitted,
            table.runs,
            run_names=table.run_names,
            title=title,
            settings=settings,
            notes=table.notes,
            warnings=table.warnings,
            bootstrap=bootstrap,
        )
    return {
        "edges.csv": outputs.csv_text(fitted.edge_table()),
        **({} if bootstrap is None else {_BOOTSTRAP: outputs.csv_text(bootstrap)}),
        "transition.csv": outputs.transition_text(fitted),
        "graph.graphml": outputs.graphml_text(fitted),
        MODEL_FILE: model_text(fitted, recipe),
        "report.html": report,
    }

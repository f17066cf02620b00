"""The signatures and the help of the commands. Their work is imported when they run."""

import contextlib
import gc
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from graphem_toolkit._cli.options import Estimating, Preparing, Resampling, grouped
from graphem_toolkit._cli.reading_options import Reading
from graphem_toolkit._cli.terminal import reserved_output

if TYPE_CHECKING:
    from graphem_toolkit._cli.predicting import Saved

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE",
        help="Text, xlsx, Parquet, npy or MATLAB, with a row for each step and a column for each "
        "series. Each file is a run; - is standard input.",
    ),
]
Model = Annotated[
    Path, typer.Argument(metavar="MODEL", help="The folder of results, or its model.json.")
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON, for scripts.")]
Level = Annotated[float, typer.Option(metavar="X", help="The coverage of the intervals.")]
OutFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write here, in place of standard output.")
]
Forget = Annotated[
    bool, typer.Option("--forget", help="Do not reuse the reading options of the fit.")
]
OutFolder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Bound = Annotated[
    str | None,
    typer.Option(
        metavar="lower|upper",
        help="Give each entry's least or greatest value, where the data cannot tell which series "
        "moves first.",
    ),
]
_RESULTS = Path("graphem-results")


@contextlib.contextmanager
def _loading() -> Iterator[None]:
    """Modules live until the end, and searching them for garbage takes a sixth of a small job."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if collecting:
            gc.enable()


@contextlib.contextmanager
def _opened(model: Path, out: Path | None, *files: str) -> Iterator["Saved"]:
    """A saved model, whose table goes to `out`, or else alone to standard output."""
    with _loading():
        from graphem_toolkit._cli.predicting import Saved

    out = None if out == Path("-") else out
    with reserved_output(out is None):
        yield Saved.open(model, out, files)


_DISCOVER = """Find who drives whom in a table of series, and write a report. Start here.

No option is needed: it finds cycles, trends, outliers, delays, hidden drivers and links within
a step, and says what it did.

\b
Examples:
  graphem discover data.csv
  graphem discover data.csv --inputs rain,holiday --fdr 0.05
  graphem discover data.csv --transform flow=log --baseline auto,24
  graphem discover data.csv --hidden off --no-same-step --min-share off
  graphem discover data.csv --require rain:flow --forbid flow:rain
"""
_FIT = """Fit the paper's model to the series as they are, and write a report.

It takes every option of discover, but chooses only the noise model and the penalty.

\b
Examples:
  graphem fit data.csv
  graphem fit indices.txt --missing -99.9 --deseason --lags auto
  graphem fit mouse1.xlsx mouse2.xlsx --bootstrap 200 --jobs -1
  graphem fit data.csv --require rain:flow --forbid flow:rain
  graphem fit data.csv --prior laplace:weight=50 --prior spectral:bound=0.99
  graphem fit data.csv -Q q.csv -R r.csv --prior support:mask=@mask.csv
"""


@grouped
def fit(
    context: typer.Context,
    files: Files,
    *,
    out: OutFolder = _RESULTS,
    as_json: Json = False,
    estimating: Estimating,
    reading: Reading,
    preparing: Preparing,
    resampling: Resampling,
) -> None:
    """Both `discover` and `fit`, which differ only in their help and in the library's defaults."""
    with _loading():
        from graphem_toolkit._cli.fitting import Request, run_fit

    automatic = context.command.name == "discover"
    with reserved_output(as_json):
        request = Request(files, reading, preparing, estimating, resampling, automatic)
        run_fit(request, out, as_json=as_json)


def responses(
    model: Model,
    *,
    steps: Annotated[int, typer.Option(metavar="N", help="How many steps to follow.")] = 10,
    shocks: Annotated[
        list[str] | None,
        typer.Option("--shock", metavar="A,B", help="The series to shock. Default: each in turn."),
    ] = None,
    level: Level = 0.9,
    out: OutFile = None,
) -> None:
    """Follow a shock to one series through the others, with intervals, as CSV.

    \b
    Examples:
      graphem responses graphem-results
      graphem responses graphem-results --shock rain --steps 24 --out rain.csv
    """
    with _opened(model, out) as saved:
        saved.responses(steps, level, shocks or [])


def effects(
    model: Model,
    *,
    steps: Annotated[
        int, typer.Option(metavar="N", help="The step at which the change is taken.")
    ] = 10,
    sources: Annotated[
        list[str] | None,
        typer.Option("--source", metavar="A,B", help="The series to hold. Default: each in turn."),
    ] = None,
    level: Level = 0.9,
    out: OutFile = None,
) -> None:
    """Say how much each series changes if another is held one unit higher, as CSV.

    \b
    Examples:
      graphem effects graphem-results
      graphem effects graphem-results --source rain --steps 24
    """
    with _opened(model, out) as saved:
        saved.effects(steps, level, sources or [])


def shares(
    model: Model,
    *,
    steps: Annotated[int, typer.Option(metavar="N", help="How far ahead the forecast is.")] = 10,
    generalised: Annotated[
        bool,
        typer.Option(
            "--generalised", help="Let each shock come with what moves with it in the same step."
        ),
    ] = False,
    bound: Bound = None,
    out: OutFile = None,
) -> None:
    """Split the variance of each series' forecast error among the shocks behind it, as CSV.

    \b
    Examples:
      graphem shares graphem-results
      graphem shares graphem-results --generalised --steps 12
    """
    with _opened(model, out) as saved:
        saved.shares(steps, generalised, bound)


@grouped
def explain(
    model: Model,
    files: Files,
    *,
    series: Annotated[str, typer.Option(metavar="NAME", help="The series to explain.")],
    bound: Bound = None,
    out: OutFile = None,
    forget: Forget = False,
    reading: Reading,
) -> None:
    """Split a series, row by row, among the shocks where its departures began, as CSV.

    \b
    Examples:
      graphem explain graphem-results data.csv --series flow
    """
    with _opened(model, out, *files) as saved:
        saved.applied_to(files, reading, forget=forget).explain(series, bound)


@grouped
def forecast(
    context: typer.Context,
    model: Model,
    files: Files,
    *,
    steps: Annotated[int, typer.Option(metavar="N", help="How many steps to predict.")] = 1,
    inputs: Annotated[
        str | None, typer.Option(metavar="FILE", help="The inputs' values in the steps ahead.")
    ] = None,
    hold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=X",
            help="Set a series to a number, or to one for each step, as in rate=2,2.5,3. Repeat it "
            "for other series.",
        ),
    ] = None,
    level: Level = 0.9,
    out: OutFile = None,
    forget: Forget = False,
    reading: Reading,
) -> None:
    """Predict the steps after a file's last row, with intervals, as CSV.

    A model with inputs needs their future values: from --inputs, or from last rows of FILE that
    hold only inputs. All those steps are then predicted, unless --steps is given.

    \b
    Examples:
      graphem forecast graphem-results data.csv --steps 12
      graphem forecast graphem-results data.csv --inputs planned.csv
      graphem forecast graphem-results data.csv --steps 12 --hold rate=2
      graphem forecast model.json newer.csv --level 0.5 --out next.csv
    """
    source = context.get_parameter_source("steps")
    asked = steps if source is not None and source.name != "DEFAULT" else None
    with _opened(model, out, *files, *filter(None, [inputs])) as saved:
        saved.applied_to(files, reading, forget=forget).forecast(asked, level, inputs, hold or [])


@grouped
def smooth(
    model: Model,
    files: Files,
    *,
    impute: Annotated[
        bool, typer.Option("--impute", help="Give the table itself, with its gaps filled.")
    ] = False,
    level: Level = 0.9,
    out: OutFile = None,
    forget: Forget = False,
    reading: Reading,
) -> None:
    """Estimate the series without measurement noise, or fill their gaps, as CSV.

    \b
    Examples:
      graphem smooth graphem-results data.csv --out states.csv
      graphem smooth graphem-results data.csv --impute > filled.csv
    """
    with _opened(model, out, *files) as saved:
        job = saved.applied_to(files, reading, forget=forget)
        if impute:
            job.impute()
        else:
            job.smooth(level)


def plugins(as_json: Json = False) -> None:
    """List the plugins of every kind, from priors to transforms, and those that failed."""
    from graphem_toolkit._cli.plugins import show_plugins

    with reserved_output(as_json):
        show_plugins(as_json=as_json)


def add_commands(app: typer.Typer) -> None:
    """In the order of the help."""
    app.command("discover", help=_DISCOVER)(fit)
    app.command(help=_FIT)(fit)
    for command in (responses, effects, shares, explain, forecast, smooth, plugins):
        app.command()(command)

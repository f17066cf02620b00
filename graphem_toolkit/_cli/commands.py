"""The signatures and the help of the commands. Their work is imported when they run."""

from pathlib import Path
from typing import Annotated

import typer

from graphem_toolkit._cli.options import Estimating, Preparing, Resampling, grouped
from graphem_toolkit._cli.reading_options import Reading
from graphem_toolkit._cli.terminal import reserved_output

Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE",
        help="Text, xlsx, Parquet or npy, with a row for each step and a column for each series. "
        "Each file is a run; - is standard input.",
    ),
]
Model = Annotated[
    Path, typer.Argument(metavar="MODEL", help="The folder that fit wrote, or its model.json.")
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON, for scripts.")]
Level = Annotated[float, typer.Option(metavar="X", help="The coverage of the intervals.")]
OutFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write here, in place of standard output.")
]
Forget = Annotated[
    bool, typer.Option("--forget", help="Do not reuse the reading options of the fit.")
]
_NO_FILE = (None, Path("-"))


@grouped
def fit(
    files: Files,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "graphem-results"
    ),
    as_json: Json = False,
    reading: Reading,
    preparing: Preparing,
    estimating: Estimating,
    resampling: Resampling,
) -> None:
    """Find the graph of a table of series, and write a report.

    No option is needed: the noise model and the penalty are chosen from the data.

    \b
    Examples:
      graphem fit data.csv
      graphem fit indices.txt --missing -99.9 --deseason --lags auto
      graphem fit mouse1.xlsx mouse2.xlsx --bootstrap 200 --jobs -1
      graphem fit data.csv --require rain:flow --forbid flow:rain
      graphem fit data.csv --prior laplace:weight=50 --prior spectral:bound=0.99
      graphem fit data.csv -Q q.csv -R r.csv --prior support:mask=@mask.csv
    """
    from graphem_toolkit._cli.fitting import run_fit

    with reserved_output(as_json):
        run_fit(files, out, reading, preparing, estimating, resampling, as_json=as_json)


@grouped
def forecast(
    model: Model,
    files: Files,
    *,
    steps: Annotated[int, typer.Option(metavar="N", help="How many steps to predict.")] = 1,
    level: Level = 0.9,
    out: OutFile = None,
    forget: Forget = False,
    reading: Reading,
) -> None:
    """Predict the steps after a file's last row, with intervals, as CSV.

    \b
    Examples:
      graphem forecast graphem-results data.csv --steps 12
      graphem forecast model.json newer.csv --level 0.5 --out next.csv
    """
    from graphem_toolkit._cli.predicting import Job

    with reserved_output(out in _NO_FILE):
        Job.start(model, files, out, reading, forget=forget).forecast(steps, level)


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
    from graphem_toolkit._cli.predicting import Job

    with reserved_output(out in _NO_FILE):
        job = Job.start(model, files, out, reading, forget=forget)
        if impute:
            job.impute()
        else:
            job.smooth(level)


def plugins(as_json: Json = False) -> None:
    """List the priors, solvers, E-steps, updates and models, and the plugins that failed."""
    from graphem_toolkit._cli.plugins import show_plugins

    with reserved_output(as_json):
        show_plugins(as_json=as_json)

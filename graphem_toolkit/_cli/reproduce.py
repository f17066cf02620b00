"""`graphem reproduce`: the paper's two experiments."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from graphem_toolkit._cli import terminal
from graphem_toolkit._common.progress import progress_bar

if TYPE_CHECKING:
    from graphem_toolkit._reproduce.report import Experiment

app = typer.Typer(help="Rerun the experiments of the GraphEM paper.", no_args_is_help=True)

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the tables and plots.")]
Seed = Annotated[int, typer.Option(metavar="N", help="Draws all the data.")]
Jobs = Annotated[
    int,
    typer.Option(metavar="N", help="Worker processes; -1 is one a core. Changes only the times."),
]
Quick = Annotated[bool, typer.Option("--quick", help="A rough run of a few seconds.")]

_OUT = Path("graphem-results")


@app.command()
def synthetic(out: Out = _OUT, seed: Seed = 0, jobs: Jobs = -1, quick: Quick = False) -> None:
    """Compare GraphEM with its baselines on datasets A to D, beside the published figures.

    The full run fits 50 realisations of each dataset and takes a few minutes.

    Examples:

        graphem reproduce synthetic --quick

        graphem reproduce synthetic --seed 1 --jobs 4 --out results
    """
    from graphem_toolkit._reproduce.synthetic import FULL, QUICK

    _run(QUICK if quick else FULL, out, seed, jobs)


@app.command()
def channel(out: Out = _OUT, seed: Seed = 0, jobs: Jobs = -1, quick: Quick = False) -> None:
    """Track 4 x 4 radio channels (datasets E and F): RMSE and bit error rate against kappa.

    The full run tests every estimate over 10,000 steps and takes a few minutes.

    Examples:

        graphem reproduce channel --quick

        graphem reproduce channel --seed 1 --jobs 4 --out results
    """
    from graphem_toolkit._reproduce.channel import FULL, QUICK

    _run(QUICK if quick else FULL, out, seed, jobs)


def _run(experiment: "Experiment", out: Path, seed: int, jobs: int) -> None:
    from graphem_core._checks import check_count, check_jobs
    from graphem_toolkit._common.atomic import check_writable
    from graphem_toolkit._reproduce.report import save

    check_count("--seed", seed, minimum=0)
    check_jobs(jobs)
    check_writable("--out", out, [])
    with progress_bar() as progress:
        report = experiment.run(seed, jobs, progress)
    terminal.write(f"{report.summary}\n")
    terminal.say(f"Wrote to {out}: {', '.join(save(report, out))}")

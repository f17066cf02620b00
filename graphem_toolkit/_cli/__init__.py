"""The `graphem` command. Each command imports what it needs, so that --help stays quick."""

import atexit
import gc
import sys
import warnings
from typing import Annotated

import typer

from graphem_toolkit._cli import commands, reproduce, terminal
from graphem_toolkit._cli.options import in_flags

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)
commands.add_commands(app)
app.add_typer(reproduce.app, name="reproduce")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib import metadata

        terminal.write(f"graphem {metadata.version('graphem-ssm')}\n")
        raise typer.Exit


@app.callback()
def _graphem(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find who drives whom in noisy multivariate time series.

    \b
    Examples:
      graphem discover data.csv
      graphem responses graphem-results --shock rain
      graphem forecast graphem-results data.csv --steps 12
      graphem discover --help
    """


def main() -> None:
    """Run the command line. Bad input becomes one message and exit status 2."""
    atexit.register(gc.freeze)  # or Python searches all of numba for garbage as it ends
    if sys.stdout is None or sys.stderr is None:  # asked first, since core is slow to import
        from graphem_core._checks import ensure_streams

        ensure_streams()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
            app(prog_name="graphem")
    except KeyboardInterrupt:
        sys.exit(130)
    except MemoryError:
        terminal.fail("The memory ran out; use fewer series, steps or lags.")
    except Exception as error:
        from graphem_core import GraphEMError

        if not isinstance(error, GraphEMError | OSError):
            raise
        terminal.fail(in_flags(str(error)))

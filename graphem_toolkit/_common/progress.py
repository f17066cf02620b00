"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

# Takes the name of a stage, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]


def silent(stage: str, done: int, total: int) -> None:
    """Show no progress."""


@contextlib.contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """Yield a function of (stage, done, total) that moves a bar. Nothing is shown when piped."""
    stream = sys.stderr  # None under pythonw
    if not (shown and stream is not None and (stream.isatty() or "ipykernel" in sys.modules)):
        yield silent
        return

    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, force_jupyter=False, force_terminal=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )

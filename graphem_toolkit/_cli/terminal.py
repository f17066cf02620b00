"""Everything that the commands print. No name from a file is ever read as markup or as a code."""

import contextlib
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from typing import NoReturn, TextIO

# Control characters, what reverses the direction of text, and what XML cannot hold.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_WIDEST = 100
_reserved: list[TextIO] = []


def visible(text: object) -> str:
    r"""Spell out the characters that would act in place of showing, as in ``\x1b``."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], str(text))


@contextlib.contextmanager
def reserved_output(wanted: bool = True) -> Iterator[None]:
    """Keep standard output for `write`, in UTF-8, since a program will read it.

    Whatever else is printed, as by a plugin here or in a worker, goes to standard error.
    """
    if not wanted:
        yield
        return
    stream = sys.stdout
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ValueError):  # a stream need not be a file
            number, encoding = stream.fileno(), stream.encoding if stream.isatty() else "utf-8"
            stream.flush()
            stream = stack.enter_context(os.fdopen(os.dup(number), "w", encoding=encoding))
            stack.callback(os.dup2, stream.fileno(), number)
            os.dup2(sys.stderr.fileno(), number)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        _reserved.append(stream)
        stack.callback(_reserved.pop)
        yield


def _stream(aside: bool) -> TextIO:
    return sys.stderr if aside else _reserved[-1] if _reserved else sys.stdout


def write(text: str, *, aside: bool = False) -> None:
    """Print text as it is, on standard output, or `aside` on standard error.

    When the reader has left, as `head` does, the work goes on without it.
    """
    stream = _stream(aside)
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        _abandon(stream)
        if not (aside or isinstance(error, BrokenPipeError)):
            fail(f"Standard output cannot be written ({error.strerror}); send it elsewhere.")


def _abandon(stream: TextIO) -> None:
    """Python flushes once more as it exits, and would print the same error as a traceback."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(message: str = "", *, aside: bool = False, indent: str = "") -> None:
    """Print a paragraph: wrapped for a terminal, and on one line for a script."""
    stream, text = _stream(aside), indent + visible(message)
    if stream.isatty():
        width = min(shutil.get_terminal_size().columns, _WIDEST)
        text = textwrap.fill(
            text,
            width,
            subsequent_indent=indent or "  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    write(text + "\n", aside=aside)


def show_table(rows: Sequence[Sequence[str]]) -> None:
    """Print columns, the first set left and the others right."""
    from rich.cells import cell_len

    cells = [[visible(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        pads = [" " * (width - cell_len(cell)) for width, cell in zip(widths, row, strict=True)]
        others = [pad + cell for pad, cell in zip(pads[1:], row[1:], strict=True)]
        write("  " + "   ".join([row[0] + pads[0], *others]) + "\n")


def warn(message: str) -> None:
    """Print a warning."""
    say(f"Warning: {message}", aside=True)


def fail(message: str) -> NoReturn:
    """Print an error, and exit with status 2."""
    say(f"Error: {' '.join(message.splitlines())}", aside=True)
    sys.exit(2)

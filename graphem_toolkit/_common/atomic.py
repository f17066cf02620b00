"""Writing files so that a failure leaves the earlier ones whole."""

import contextlib
import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from graphem_core import InputError

_STAGING = ".graphem-"


def check_writable(argument: str, folder: Path, names: Iterable[str]) -> None:
    """Try the folder before work depends on it, and leave no trace."""
    with _blaming(argument, folder):
        _check_replaceable(folder, names)
        whole = Path(os.path.realpath(folder))
        existing = next(path for path in [whole, *whole.parents] if os.path.lexists(path))
        with tempfile.TemporaryDirectory(prefix=_STAGING, dir=existing) as staging:
            trial = Path(staging, whole.relative_to(existing))
            trial.mkdir(parents=True, exist_ok=True)
            (trial / "trial").write_bytes(b"trial")


def write_files(argument: str, folder: Path, files: Mapping[str, str | bytes | None]) -> None:
    """Write all of these contents by name, or none of them. None removes a file.

    Everything is on the disk, under another name, before the first file is replaced.
    """
    with _blaming(argument, folder):
        _check_replaceable(folder, files)
        folder = Path(os.path.realpath(folder))
        folder.mkdir(parents=True, exist_ok=True)
        with _staging(folder) as (new, old):
            for name, content in files.items():
                if content is not None:
                    _write(new / name, content, like=folder / name)
            _swap(folder, new, old, list(files))


def write_file(argument: str, path: Path, text: str) -> None:
    """Write one file, or the file that a link leads to."""
    folder, name = split_path(path)
    write_files(argument, folder, {name: text})


def split_path(path: Path) -> tuple[Path, str]:
    """The folder and the name of a file, after following links."""
    real = Path(os.path.realpath(path))
    return real.parent, real.name


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[tuple[Path, Path]]:
    """Hidden folders for the new files and the old. Old ones that could not be put back stay."""
    # On Windows, what is made inside a folder of mkdtemp stays private wherever it is moved.
    staging = folder / f"{_STAGING}{secrets.token_hex(6)}"
    staging.mkdir()
    new, old, done = staging / "new", staging / "old", False
    try:
        new.mkdir()
        old.mkdir()
        yield new, old
        done = True
    finally:
        if done or not any(old.glob("*")):
            shutil.rmtree(staging, ignore_errors=True)


def _write(path: Path, content: str | bytes, like: Path) -> None:
    if isinstance(content, str):
        content = content.encode("utf-8", "backslashreplace")
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
    # Results that were made private stay so. Some file systems have no modes.
    with contextlib.suppress(OSError):
        shutil.copymode(like, path)


def _swap(folder: Path, new: Path, old: Path, names: list[str]) -> None:
    """Move the old files out and the new ones in, so that the folder never mixes the two."""
    arriving = [name for name in names if (new / name).exists()]
    if len(names) == len(arriving) == 1:
        (new / names[0]).replace(folder / names[0])
        return
    try:
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                (folder / name).replace(old / name)
        for name in arriving:
            (new / name).replace(folder / name)
    except BaseException:  # Ctrl-C, or a file that a spreadsheet holds open
        for name in arriving:
            if not (new / name).exists():
                (folder / name).unlink()
        for path in old.iterdir():
            path.replace(folder / path.name)
        raise


def _check_replaceable(folder: Path, names: Iterable[str]) -> None:
    """A rename would take the place of a folder or a device, where a write would not."""
    for name in names:
        if (folder / name).exists() and not (folder / name).is_file():
            raise OSError(errno.EEXIST, f"{name!r} is there, and is not an ordinary file")


@contextlib.contextmanager
def _blaming(argument: str, folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "free some space" if full else "choose another place"
        raise InputError(
            f"{argument} cannot be written in {folder} ({error.strerror or error}); {remedy}."
        ) from error

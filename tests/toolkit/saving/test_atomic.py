"""Writing a set of files: all of them, or none."""

import errno
import itertools
import os
from pathlib import Path

import pytest

from graphem_core import InputError
from graphem_toolkit._common.atomic import check_writable, write_file, write_files

OLD = {"a": "old a", "b": "old b", "stale": "old", "other": "not ours"}
NEW = {"a": "new a", "b": "new b", "c": "new c", "stale": None}


@pytest.fixture
def folder(tmp_path):
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def failing(function, at, error, *, after=False):
    calls = itertools.count()

    def call(*arguments):
        if next(calls) != at:
            return function(*arguments)
        if after:
            function(*arguments)
        raise error

    return call


def test_files_are_replaced_added_and_removed_and_others_left(folder):
    write_files("out", folder, NEW)
    assert contents(folder) == {"a": "new a", "b": "new b", "c": "new c", "other": "not ours"}


@pytest.mark.parametrize("at", range(3))
def test_a_full_disk_leaves_the_old_files(at, folder, monkeypatch):
    full = OSError(errno.ENOSPC, "No space left on device")
    monkeypatch.setattr(os, "fsync", failing(os.fsync, at, full))
    with pytest.raises(InputError, match=r"out cannot be written .*No space left.*free some"):
        write_files("out", folder, NEW)
    assert contents(folder) == OLD


@pytest.mark.parametrize("at", [0, 1, 3, 4, 5, 6])
@pytest.mark.parametrize("interrupt", [False, True])
def test_a_stop_between_any_two_renames_is_undone(at, interrupt, folder, monkeypatch):
    error = KeyboardInterrupt() if interrupt else PermissionError(errno.EACCES, "In use")
    monkeypatch.setattr(Path, "replace", failing(Path.replace, at, error, after=interrupt))
    with pytest.raises(KeyboardInterrupt if interrupt else InputError):
        write_files("out", folder, NEW)
    assert contents(folder) == OLD


def test_old_files_that_cannot_be_put_back_are_kept(folder, monkeypatch):
    once = failing(Path.replace, 2, KeyboardInterrupt())
    monkeypatch.setattr(Path, "replace", failing(once, 3, KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        write_files("out", folder, NEW)
    assert {path.read_text() for path in folder.glob(".graphem-*/old/*")} == {"old a", "old b"}


def test_a_folder_is_never_replaced_by_a_file(folder):
    (folder / "c").mkdir()
    with pytest.raises(InputError, match="'c' is there, and is not an ordinary file"):
        write_files("out", folder, NEW)


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_one_file_is_written_through_a_link_and_keeps_its_mode(folder):
    (folder / "a").chmod(0o600)
    (folder / "link").symlink_to("a")
    write_file("path", folder / "link", "new")
    assert (folder / "link").is_symlink()
    assert (folder / "a").read_text() == "new"
    assert (folder / "a").stat().st_mode & 0o777 == 0o600


def test_trying_a_folder_leaves_no_trace(folder):
    check_writable("out", folder / "x" / "y", ["a"])
    assert contents(folder) == OLD


def test_files_are_staged_in_a_folder_with_ordinary_permissions(tmp_path, monkeypatch):
    modes, replace = [], Path.replace
    (tmp_path / "ordinary").mkdir()

    def watched(path, target):
        modes.append(path.parent.parent.stat().st_mode)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", watched)
    write_file("path", tmp_path / "a.txt", "text")
    assert modes == [(tmp_path / "ordinary").stat().st_mode]

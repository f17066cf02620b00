"""The command as a process of its own, with real streams."""

import os
import signal
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

COMMAND = [sys.executable, "-m", "graphem_toolkit"]


def test_discover_outlives_the_reader_of_its_output_and_loads_no_slow_library_in_vain(data):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-X", "importtime", *COMMAND[1:], "discover", "data.csv"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, encoding="utf-8")
    os.close(writer)
    assert done.returncode == 0
    assert all(line.startswith("import time:") for line in done.stderr.splitlines())
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "graphem_toolkit._report" in loaded
    assert not loaded & {"sklearn", "networkx", "scipy.stats", "matplotlib", "numba", "joblib"}
    page = Path("graphem-results/report.html").read_text(encoding="utf-8")
    assert "data.csv" in page
    assert "flow" in page


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_output_to_a_full_disk_is_one_message():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*COMMAND, "--version"], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert line.startswith(b"Error: Standard output cannot be written")


def test_help_loads_no_numerical_library():
    words = [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "graphem_core"}
    assert "Examples:" in done.stdout


def test_the_version_is_the_distributions(graphem):
    assert graphem("--version").out == f"graphem {metadata.version('graphem-ssm')}\n"


def test_redirected_csv_is_utf8_in_any_locale(graphem, data):
    data.rename(columns={"rain": "雨"}).to_csv("data.csv")
    graphem("fit data.csv --noise state")
    words = [*COMMAND, "forecast", "graphem-results", "data.csv"]
    done = subprocess.run(
        words, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert ",雨," in done.stdout.decode("utf-8")


WAITING = """
import time
from graphem_toolkit._common.workers import parallel_map
for _ in parallel_map(time.sleep, [0, 60], 2):
    try:
        print("one worker is idle", flush=True)
        time.sleep(60)
    except KeyboardInterrupt:
        time.sleep(0.5)  # time for the workers to speak
        break
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_stops_the_workers_with_no_traceback():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell's background jobs inherit an ignored SIGINT.
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler){WAITING}"
    with subprocess.Popen([sys.executable, "-c", code], start_new_session=True, **pipes) as process:
        process.stdout.readline()
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert b"Traceback" not in process.communicate(timeout=30)[1]


@pytest.mark.skipif(os.name != "posix", reason="needs a shell that closes a stream")
def test_workers_need_no_standard_error():
    code = "from graphem_toolkit._common.workers import *; print(*parallel_map(abs, [-1, -2], 2))"
    words = ["sh", "-c", '"$0" -c "$1" 2>&-', sys.executable, code]
    assert subprocess.run(words, capture_output=True).stdout == b"1 2\n"

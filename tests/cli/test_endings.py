"""Whole processes, under limits and in bad luck."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from samples import SIR

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def started(*arguments, limit=None, **options):
    def capped():
        import resource

        signal.signal(signal.SIGINT, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
        if limit:
            resource.setrlimit(getattr(resource, limit[0]), (limit[1],) * 2)

    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    command = [sys.executable, "-m", "compartml", *map(str, arguments)]
    return subprocess.Popen(command, text=True, preexec_fn=capped, **streams)


def doubled(kind, first, operator):
    lines = (f"{kind} x{at + 1} = x{at} {operator} x{at}" for at in range(100))
    return "\n".join([f"{kind} x0 = {first}", *lines])


PAST_A_LIMIT = {
    "characters": "# ...\n" * 400_000,
    "statements": "I -> R at I\n" * 10_001,
    "nested": "I -> R at " + "-" * 20_000 + "I",
    "terms": "I -> R at " + "+".join("I" * 5001),
    "factors": "I -> R at " + "*".join("I" * 101),
    "too large": "let x = 1e99999999999",
    "exponent": "I -> R at I*9^9^9^9",
    "powers and products": doubled("parameter", "beta", "*"),
    "written out": doubled("let", "I", "+") + "\ncompartment X\nX' = x100",
    "chain": "let x0 = I\n" + "".join(f"let x{at + 1} = x{at}\n" for at in range(200)),
    "entries": "index a = 1..100000\ncompartment X[a, a]",
    "an array over": "index a = 1..100000\nI -> R at sum(I/(i + j) for i in a, j in a)",
    "indices": f"index a = 1..1\ncompartment X[{', '.join('a' * 80)}]",
    "after 100 errors": "what is this\n" * 5000,
    "no plain file": 'let x = series("/dev/stdin")',
    "too many to hold": "",
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory")
@pytest.mark.parametrize("words", PAST_A_LIMIT)
def test_past_a_limit_it_refuses_within_20_seconds_and_2_gb(words, tmp_path):
    (tmp_path / "x.cml").write_text(SIR + PAST_A_LIMIT[words])
    until = 5 if PAST_A_LIMIT[words] else 1e9
    process = started("simulate", tmp_path / "x.cml", "--until", until, limit=("RLIMIT_AS", 2**31))
    out, err = process.communicate()
    assert (process.returncode, out, words in err, "Traceback" in err) == (2, "", True, False)


@pytest.mark.parametrize("sent", ["SIGINT", "SIGTERM"])
def test_an_interruption_leaves_the_old_file_and_no_draft(sent, tmp_path):
    (out := tmp_path / "x.csv").write_text("old")
    process = started("simulate", "sir", "--step", "4e-4", "-o", out)
    while len(list(tmp_path.iterdir())) < 2 and process.poll() is None:
        time.sleep(0.02)
    process.send_signal(getattr(signal, sent))
    assert (process.communicate()[1].strip(), process.returncode) == ("", 130)
    assert (list(tmp_path.iterdir()), out.read_text()) == ([out], "old")


def test_ctrl_c_is_heard_during_native_code(tmp_path, monkeypatch):
    pytest.importorskip("llvmlite")
    monkeypatch.setenv("COMPARTML_CACHE", str(tmp_path))
    process = started("simulate", "sir", "--stochastic", "--runs", 100, "--set", "S=1e8")
    while not list(tmp_path.glob("*.o")) and process.poll() is None:
        time.sleep(0.02)
    time.sleep(0.3)
    process.send_signal(signal.SIGINT)
    # Runs as long as these open with a note that suggests --leap.
    said = [line for line in process.communicate()[1].splitlines() if "--leap" not in line]
    assert ("".join(said), process.returncode) == ("", 130)


def test_an_end_of_file_inside_a_command_is_not_taken_for_an_interruption(cli, monkeypatch):
    def cut_short():
        raise EOFError

    monkeypatch.setattr("compartml.shipped_specs", cut_short)
    with pytest.raises(EOFError):
        cli("list")


def test_a_closed_pipe_ends_quietly():
    process = started("simulate", "sir", "--step", "0.01")
    assert process.stdout.readline() == "t,S,I,R\n"
    process.stdout.close()
    with process:
        assert process.stderr.read() == ""


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("command", ["simulate", "check"])
def test_a_full_device(command):
    with Path("/dev/full").open("w") as full:
        process = started(command, "sir", stdout=full)
    assert (
        process.communicate()[1]
        == "error: the output could not be written: No space left on device\n"
    )
    assert process.returncode == 1


@pytest.mark.parametrize("arguments", ["simulate sir -o x.csv", "report sir -o x.md"])
def test_a_disk_that_fills_leaves_nothing(arguments, tmp_path, monkeypatch):
    # The limit would cut short the bytecode that Python caches, and so break later imports.
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    process = started(*arguments.split(), cwd=tmp_path, limit=("RLIMIT_FSIZE", 15_000))
    err = process.communicate()[1]
    assert (process.returncode, "cannot write" in err, "Traceback" in err) == (1, True, False)
    assert not list(tmp_path.iterdir())

"""What the benchmarks' command does to the saved figures."""

import sys

import pytest

from benchmarks import __main__ as command
from benchmarks import results
from benchmarks.measuring import Line, Outcome


def measured():
    return Outcome([Line("a ring", "1 s", "9 s", "9 times")], "The evidence.")


def wrong():
    return Outcome([Line("a ring", "2 s", "9 s", "4 times")], "", ["the rates differ"])


def crashes():
    raise ConnectionError("the baseline has died")


@pytest.fixture
def bench(monkeypatch, tmp_path):
    """Runs a function above as the benchmark `ipi`, which saves under `tmp_path`."""
    monkeypatch.setattr(results, "FOLDER", tmp_path)
    monkeypatch.setattr(command, "setting", lambda: "A computer.")
    monkeypatch.setattr(command.os, "environ", command.os.environ.copy())
    monkeypatch.setattr(sys, "argv", ["benchmarks", "ipi"])

    def run(function):
        monkeypatch.setitem(command.COMPARISONS, "ipi", f"{__name__}:{function.__name__}")
        command.main()

    return run


def test_a_crash_keeps_the_saved_figures(bench, tmp_path, capsys):
    bench(measured)
    saved = {path: path.read_text("utf-8") for path in tmp_path.rglob("*.*")}
    assert "9 times" in saved[tmp_path / "results.md"]
    with pytest.raises(SystemExit, match="failed: ipi"):
        bench(crashes)
    assert {path: path.read_text("utf-8") for path in tmp_path.rglob("*.*")} == saved
    assert "the baseline has died" in capsys.readouterr().out


def test_a_wrong_answer_is_saved_as_a_failure(bench, tmp_path):
    with pytest.raises(SystemExit, match="failed: ipi"):
        bench(wrong)
    assert "**`ipi` fails:** the rates differ." in (tmp_path / "results.md").read_text("utf-8")

"""What a benchmark returns, and how it takes the time."""

import time
from collections.abc import Callable, Iterable, Sequence
from pkgutil import resolve_name
from statistics import median
from typing import NamedTuple


class Line(NamedTuple):
    """One row of the summary. It `holds` only if the answer was right too."""

    work: str
    ours: str
    baseline: str
    result: str
    target: str
    holds: bool


class Outcome(NamedTuple):
    """Rows of the summary, and in Markdown the evidence behind them."""

    lines: list[Line]
    details: str


def measure(name: str) -> Outcome:
    """Import and run the benchmark "module:function"."""
    outcome: Outcome = resolve_name(name)()
    return outcome


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """The median processor time of `work`."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return median(seconds)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)

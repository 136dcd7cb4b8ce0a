"""Measure what instnb costs. A run of all the lines also writes benchmarks/results.md."""

import argparse
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from pathlib import Path

from benchmarks.measuring import Outcome, measure, table

# Named, not imported: a new process inherits this one's size as its first peak of memory.
LINES = {
    "carbene": "benchmarks.calls:carbene",
    "prefactors": "benchmarks.prefactors:against_dense",
    "ipi": "benchmarks.whole_process:against_ipi",
    "images": "benchmarks.scaling:many_images",
    "atoms": "benchmarks.scaling:many_atoms",
    "molecules": "benchmarks.calls:other_molecules",
}
PACKAGES = ("instnb", "numpy", "scipy", "xarray", "ase", "tblite", "ipi")
RESULTS = Path(__file__).with_name("results.md")


def processor() -> str:
    """The processor's name, as exactly as the system tells it."""
    description = Path("/proc/cpuinfo")
    for line in description.read_text().splitlines() if description.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def setting() -> str:
    """Hardware and versions."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{processor()}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}"
        f" {platform.machine()}; one thread. Python {platform.python_version()}, {versions}."
    )


def report(outcomes: list[Outcome], about: str) -> str:
    """The summary, the setting, and each line's evidence."""
    rows = [
        (*line[:-1], "holds" if line.holds else "**missed**")
        for outcome in outcomes
        for line in outcome.lines
    ]
    summary = table(["Work", "instnb", "Baseline", "Result", "Target", "Verdict"], rows)
    return "\n\n".join([summary, about, *(outcome.details for outcome in outcomes)]) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("lines", nargs="*", help=f"any of {', '.join(LINES)}; by default all")
    chosen = parser.parse_args().lines
    if unknown := set(chosen) - set(LINES):
        parser.error(f"unknown line {min(unknown)!r}; choose from {', '.join(LINES)}")
    try:
        about = setting()
    except PackageNotFoundError as error:
        parser.error(f"{error.name} is not installed; install instnb with the extra [bench]")
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
    outcomes = []
    for name in chosen or LINES:
        start = time.perf_counter()
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            outcomes.append(fresh.submit(measure, LINES[name]).result())
        print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    text = report(outcomes, about)
    print(text, end="")
    if not chosen:
        RESULTS.write_text(f"<!-- Written by `make bench`. -->\n\n{text}", encoding="utf-8")


if __name__ == "__main__":
    main()

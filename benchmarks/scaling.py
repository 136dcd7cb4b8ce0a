"""Time and memory of the search and both prefactors, for many images and for many atoms."""

import resource
import sys
import time
import tracemalloc
from functools import partial

import numpy as np

from benchmarks.bath import Bath
from benchmarks.measuring import Line, Outcome, cpu_seconds
from instnb import thermal_rates

METHODS = ["stability", "determinant"]
# The same share of the crossover temperature as 300 K is for the carbene.
TEMPERATURE = 1300


def many_images() -> Outcome:
    """Memory is counted by allocation, since the interpreter's own would flatter the ratio."""
    reaction = Bath(21).reaction()
    seconds, megabytes, log_rates = [], [], []
    for images in (1000, 10_000):
        work = partial(thermal_rates, reaction, TEMPERATURE, images, methods=METHODS)
        log_rates.append(work().log_rate.values)
        seconds.append(cpu_seconds(work, 5))
        tracemalloc.start()
        work()
        megabytes.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    slower, larger = seconds[1] / seconds[0], megabytes[1] / megabytes[0]
    spread = np.ptp(log_rates)
    line = Line(
        "P = 10,000, D = 21, search and both prefactors",
        f"{seconds[1]:.2f} s, {megabytes[1]:.0f} MB",
        f"P = 1,000: {seconds[0]:.3f} s, {megabytes[0]:.1f} MB",
        f"{slower:.1f} times the time, {larger:.1f} times the memory",
        "at most 12 times",
        bool(max(slower, larger) <= 12 and spread < 1e-3),
    )
    return Outcome([line], f"**Many images.** Both routes at both P agree in ln k to {spread:.0e}.")


def many_atoms() -> Outcome:
    """Memory is the peak of this whole process, which must be a new one."""
    size, images = 300, 128
    bath = Bath(size)
    start = time.process_time()
    found = thermal_rates(bath.reaction(), TEMPERATURE, images, methods=METHODS).log_rate.values[0]
    seconds = time.process_time() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    error = np.abs(found - bath.log_rates(TEMPERATURE, images, METHODS)).max()
    dense = 8 * (size * images) ** 2 / 1e9
    line = Line(
        f"D = {size} (synthetic), P = {images}, search and both prefactors",
        f"{peak:.2f} GB",
        f"the dense matrix alone: {dense:.1f} GB",
        f"{dense / peak:.0f} times less",
        "under 1 GB",
        bool(peak < 1 and error < 1e-6),
    )
    return Outcome(
        [line],
        f"**Many atoms.** The run takes {seconds:.0f} s. Both routes match the model's known ln k"
        f" to {error:.0e}.",
    )

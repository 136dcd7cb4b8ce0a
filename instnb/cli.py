"""The command `instnb`, the only part of the package that prints."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from instnb import models, plot
from instnb.errors import EvaluationError, InputError, InstantonError
from instnb.io import results
from instnb.io.reactions import load_reaction
from instnb.rates import thermal_rates
from instnb.report import report


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(prog="instnb")
    rates = parser.add_subparsers(dest="command", required=True).add_parser("rates")
    rates.add_argument("source")
    rates.add_argument("--temperatures", nargs="+", type=float)
    rates.add_argument("--images", type=int)
    rates.add_argument("--rtol", type=float, default=0.01)
    rates.add_argument("--methods", nargs="+")
    rates.add_argument("--output", action="append", default=[], type=Path)
    rates.add_argument("--plot", type=Path)
    options = parser.parse_args(arguments)
    try:
        built_in = options.source == "mueller-brown"
        reaction = models.mueller_brown() if built_in else load_reaction(options.source)
        temperatures = options.temperatures or [
            float(f"{share * reaction.crossover_temperature:.2g}")
            for share in (1.2, 0.9, 0.7, 0.5, 0.4, 0.3)
        ]
        found = thermal_rates(reaction, temperatures, options.images, options.rtol, options.methods)
        print(report(found))
        for path in options.output:
            results.save_rates(found, path)
        if options.plot:
            plot.save_arrhenius_plot(found, options.plot)
    except (InputError, InstantonError, EvaluationError) as error:
        print(f"instnb: {error}", file=sys.stderr)
        return 2
    return 0

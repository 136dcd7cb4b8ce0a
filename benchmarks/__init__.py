"""What instnb costs, each figure beside its baseline. Run `python -m benchmarks`."""

"""`python -m instnb`, the same as the command `instnb`."""

from instnb.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

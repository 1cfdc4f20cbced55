"""Runs the `treadle` command for `python -m treadle`."""

from treadle.cli import main

main()

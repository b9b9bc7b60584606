"""This module runs the command line as `python -m ilacsim`."""

from ilacsim.cli import main

main()

"""`python -m ilacsim`."""

from ilacsim.cli import main

main()

"""`python -m jaxfrac`."""

from jaxfrac.cli import main

main(prog_name="jaxfrac")

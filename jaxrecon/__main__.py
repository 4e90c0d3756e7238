"""`python -m jaxrecon`."""

from ._cli import main

main()

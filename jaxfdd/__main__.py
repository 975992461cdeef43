"""`python -m jaxfdd`."""

from jaxfdd.cli.main import main

main()

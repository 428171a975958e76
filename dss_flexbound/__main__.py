"""`python -m dss_flexbound` is the `dss-flexbound` command."""

from dss_flexbound.cli import main

if __name__ == "__main__":
    main(prog_name="dss-flexbound")

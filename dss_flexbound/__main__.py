"""The `dss-flexbound` command, which is also `python -m dss_flexbound`."""

import gc
import sys

from dss_flexbound import cli
from dss_flexbound.core.errors import InputError

_BEYOND_SOLVE = {"helics", "jinja2", "matplotlib", "pandas", "pyomo"}
"""What an install for `solve` alone leaves out. The published method itself asks for its solver."""


def main() -> None:
    # Imports and solves make many objects and few cycles, and the last collection frees nothing.
    gc.set_threshold(50_000)
    try:
        cli.main(prog_name="dss-flexbound")
    except ModuleNotFoundError as error:
        if (package := str(error.name).partition(".")[0]) not in _BEYOND_SOLVE:
            raise
        print(
            f"Error: This needs {package}, which is not installed. Run: pip install {package}",
            file=sys.stderr,
        )
        sys.exit(InputError.exit_status)
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()

"""The `dss-flexbound` command, which is also `python -m dss_flexbound`."""

import gc
import io
import sys
import traceback
from contextlib import suppress

from dss_flexbound.core.errors import FlexboundError


def main() -> None:
    # Imports and solves make many objects and few cycles, and the last collection frees nothing.
    gc.set_threshold(50_000)
    if isinstance(raw := getattr(sys.stdout, "buffer", None), io.FileIO):
        # Under `python -u`, a disk that fills up would cut the output short with no error.
        buffered = io.BufferedWriter(io.FileIO(raw.fileno(), "w", closefd=False))
        sys.stdout = io.TextIOWrapper(buffered, sys.stdout.encoding, line_buffering=True)
    try:
        from dss_flexbound import cli

        cli.main(prog_name="dss-flexbound")
    except Exception:  # Outside any command. Python would exit with 1.
        with suppress(OSError):
            traceback.print_exc()
        sys.exit(FlexboundError.exit_status)
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()

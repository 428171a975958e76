"""Every process of a run pays for its own imports."""

import subprocess
import sys


def test_only_the_grid_loads_numba():
    others = (
        "cli.run",
        "api.run",
        "report.page",
        "cosim.runtime.worker",
        "cosim.roles.aggregator_federate",
        "cosim.roles.iso_federate",
    )
    code = (
        f"import sys, {', '.join(f'dss_flexbound.{name}' for name in others)}; print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = done.stdout.split()
    assert "helics" in loaded and "numba" not in loaded

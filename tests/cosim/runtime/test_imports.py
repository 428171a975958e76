"""Every process of a run pays for its own imports."""

import subprocess
import sys

import pytest

LAUNCHER = ("cli.run", "api.run", "report.page")
MARKET = ("cosim.runtime.worker", "cosim.roles.aggregator_federate", "cosim.roles.iso_federate")


@pytest.mark.parametrize(
    ("modules", "unwanted"), [(LAUNCHER, {"numba"}), (MARKET, {"numba", "scipy", "pandas"})]
)
def test_only_the_grid_loads_the_solvers_libraries(modules, unwanted):
    names = ", ".join(f"dss_flexbound.{name}" for name in modules)
    command = [sys.executable, "-c", f"import sys, {names}; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "helics" in loaded and not unwanted & set(loaded)

import subprocess
import sys

import pytest

from dss_flexbound.core.errors import SolverError
from dss_flexbound.core.memory import require_memory

LIMITED = """
import resource, sys, psutil, dss_flexbound
from dss_flexbound.bilevel import solver
from dss_flexbound.cli import main
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9,) * 2)
from dss_flexbound.core import memory
memory.CHECKED_FROM_RESOURCES, memory._BYTES_PER_NODE = 1, 2e8
main(["solve", sys.argv[1]])
"""


def test_a_model_beyond_any_computer_is_refused_with_its_size():
    require_memory(10_000, 6_000)
    with pytest.raises(SolverError, match=r"9,000,000 nodes and 5,000,000 resources needs about"):
        require_memory(9_000_000, 5_000_000)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on addresses")
def test_the_command_minds_the_limit_of_its_process(write_script):
    path = write_script("""
        new circuit.two basekv=12.47
        new line.a bus1=sourcebus bus2=a
        new load.a bus1=a kv=12.47 kw=100
        set voltagebases=[12.47]
        calcvoltagebases
    """)
    run = subprocess.run([sys.executable, "-c", LIMITED, path], capture_output=True, text=True)
    assert run.returncode == 3
    assert "about 1.2 GB more memory" in run.stderr and "Traceback" not in run.stderr

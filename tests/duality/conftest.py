from contextlib import ExitStack

import pytest

from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder


@pytest.fixture
def hold(write_script):
    """A function that holds a script at its operating point until the test ends."""
    with ExitStack() as stack:
        yield lambda script, **options: stack.enter_context(
            Feeder.open(write_script(script)).hold(Options(**options))
        )

from functools import partial

import pytest
from opendss import circuits


@pytest.fixture(params=["opendssdirect", "py-dss-interface"])
def engine_name(request):
    if request.param == "py-dss-interface":
        pytest.importorskip("py_dss_interface")
    return request.param


@pytest.fixture
def engine(engine_name):
    """`circuits.engine`, in each library."""
    return partial(circuits.engine, name=engine_name)

import pytest
from cosim.processes import background
from cosim.samples import STUDY
from small_feeders import two_bus


@pytest.fixture
def write_study(write_script):
    def write(text=STUDY, model=None):
        write_script(model or two_bus(kva=1000))
        return write_script(text, "study.toml")

    return write


@pytest.fixture
def start():
    with background() as start:
        yield start

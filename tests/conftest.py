import gc
import os
import signal
import textwrap
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parent.parent

# A shell starts background jobs deaf to Ctrl-C, and so would be the processes that tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Tests run side by side, and idle BLAS threads would spin on the cores that they share.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """The manual's pages go first, as they are long and would leave one worker behind."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


def pytest_collection_finish():
    """The collector would scan all that the tests have imported, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def corpus():
    """The folder of public feeders and cases, which is no part of the checkout."""
    folder = Path(os.environ.get("FLEXBOUND_CORPUS") or CHECKOUT.parent / "shared").resolve()
    if not (folder / "cases").is_dir():
        pytest.skip(f"no public feeders in {folder}; set FLEXBOUND_CORPUS")
    return folder


@pytest.fixture
def write_script(tmp_path):
    """A function that saves an OpenDSS script in a temporary folder and returns its path."""

    def write(text, name="feeder.dss"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    return write

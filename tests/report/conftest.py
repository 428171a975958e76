import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

STORED = Path(__file__).resolve().parents[1] / "formats" / "v1"


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def stored(tmp_path):
    """A copy of the stored files of format version 1."""
    return shutil.copytree(STORED, tmp_path / "v1")

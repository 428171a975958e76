import textwrap

import pytest
from small_feeders import two_bus


@pytest.fixture
def write_sweep(tmp_path, write_script, monkeypatch):
    """A function that saves a sweep file beside `two_bus.dss`, in the working directory."""
    monkeypatch.chdir(tmp_path)
    write_script(two_bus(), "two_bus.dss")

    def write(text):
        path = tmp_path / "sweep.toml"
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    return write

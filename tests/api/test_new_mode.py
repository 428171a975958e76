"""A new inverter mode is one file and its entry in the list, tried on a copy of the package."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import opendssdirect
import pytest
from small_feeders import two_bus

import dss_flexbound

MODE = """
from dss_flexbound.core.modes.mode import InverterMode

class Deadband(InverterMode):
    name, holds, colour, is_signed = "deadband", "a curve with a deadband", "#123456", False
    meaning, label = "These inverters rest near 1 pu.", "Peak beyond the deadband"

    def curve(self, rules):
        return (rules.v_min_pu, 0.995, 1.005, rules.v_max_pu), (1, 0, 0, -1)
"""
COMMANDS = """
from dss_flexbound.cli import main
for line in (
    "solve --help", "solve f.dss --mode deadband --vmin 0.98 --vmax 1.02",
    "verify f.dss r.json", "export f.dss r.json --out s.dss", "export f.dss r.json --out s.csv",
):
    if line.startswith("verify"):
        from dss_flexbound import plot_map, solve, write_report
        result = solve("f.dss", mode="deadband", v_min_pu=0.98, v_max_pu=1.02)
        open("r.json", "w", encoding="utf-8").write(result.to_json())
    assert not main(line.split(), standalone_mode=False)
write_report("r.json", figures=False)
from matplotlib.figure import Figure
plot_map(result, (figure := Figure()).add_subplot())
print(figure.axes[1].get_ylabel())
"""
FEEDER = two_bus(x_ohm=10, kva=1200) + "MakeBusList\nSetBusXY source 1 1\nSetBusXY end 2 2\n"


def test_a_mode_with_a_deadband_works_in_every_command(tmp_path):
    package = shutil.copytree(Path(dss_flexbound.__file__).parent, tmp_path / "dss_flexbound")
    (package / "core/modes/deadband.py").write_text(MODE)
    listing = package / "core/modes/__init__.py"
    text = listing.read_text().replace('"voltvar"', '"voltvar", "deadband"')
    text = text.replace("_ALL = ", "_ALL = Deadband, ")
    listing.write_text(f"from .deadband import Deadband\n{text}")
    (tmp_path / "f.dss").write_text(FEEDER)

    done = subprocess.run([sys.executable, "-c", COMMANDS], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    said = " ".join(done.stdout.decode(errors="replace").split())
    for words in ("curve with a deadband", ": secure", "rest near 1 pu", ": passed", "Peak beyond"):
        assert words in said
    assert "deadband mode" in (tmp_path / "r.html").read_text(encoding="utf-8")
    (row,) = csv.DictReader((tmp_path / "s.csv").read_text().splitlines())
    peak_kvar = float(row["setpoint"])
    corners = [peak_kvar, 0, 0, -peak_kvar]
    assert peak_kvar > 50
    assert [float(row[f"q{k}_kvar"]) for k in (1, 2, 3, 4)] == corners

    # In plain OpenDSS, the inverter follows the curve below, inside and above its deadband.
    dss = opendssdirect.NewContext()
    dss.Text.Commands(FEEDER + (tmp_path / "s.dss").read_text())
    for source_pu in (0.97, 1.0, 1.03):
        dss.Text.Commands(f"Edit Vsource.source pu={source_pu}\nSolve")
        dss.Circuit.SetActiveElement("PVSystem.roof")
        v_pu = dss.Circuit.AllBusMagPu()[-1]
        expected = np.interp(v_pu, (0.98, 0.995, 1.005, 1.02), corners)
        assert -sum(dss.CktElement.Powers()[1::2]) == pytest.approx(expected, abs=0.5)
        assert (expected == 0) == (source_pu == 1)

"""PNNL's taxonomy feeders against GridLAB-D's own solutions."""

import json
import math

import numpy as np
import pytest

from dss_flexbound import import_glm
from dss_flexbound.opendss.circuit.feeder import Feeder

NODE = {"A": 1, "B": 2, "C": 3, "1": 1, "2": 2}
TAP_STEP = 0.1 / 16


def worst_error_pu(engine, buses, reference, *, controls, polar=False):
    """`polar` undoes a fault in the references of region 1.

    At their 277 V nodes they hold hypot(volts, degrees), as when 287-120d is read as 287-120j.
    GridLAB-D itself gives meter_15 of R1-12.47-3 285.326 V at -120.945°; the file has 309.901.
    """
    volts = dict(zip(engine.node_names(), engine.solve(controls=controls), strict=True))
    bases, errors = engine.base_volts(), []
    for node, phases in reference["volts"].items():
        bus = buses[node].lower()
        for phase, expected in phases.items():
            ours = volts[f"{bus}.{NODE[phase]}"]
            if polar and round(bases[bus]) == 277:
                expected = math.sqrt(expected**2 - np.angle(ours, deg=True) ** 2)
            errors.append(abs(abs(ours) - expected) / bases[bus])
    return max(errors)


def copy_states(engine, reference):
    for name, taps in reference["taps"].items():
        for key, position in taps.items():
            engine.set_tap(f"{name}_{key[-1]}", 1, 1 - position * TAP_STEP)
    present = engine.elements("Capacitor")
    for name, switches in reference["capacitors"].items():
        for key, state in switches.items():
            unit = f"{name}_{key[-1]}".lower()
            if f"Capacitor.{unit}" in present:
                engine.switch(f"Capacitor.{unit}", [True])
                engine.set_steps(unit, [int(state == "CLOSED")])


@pytest.mark.parametrize(
    "name",
    [
        "R1-12.47-3",
        "R1-25.00-1",
        "R2-12.47-2",
        "R2-25.00-1",
        "R4-12.47-2",
        "R5-12.47-1",
        "R5-35.00-1",
    ],
)
def test_voltages_agree_with_gridlabd(corpus, tmp_path, name):
    folder = corpus / "feeders" / "taxonomy"
    reference = json.loads((folder / "reference" / f"{name}.json").read_text())
    imported = import_glm(folder / f"{name}.glm", tmp_path)
    assert list(imported.skipped) == ["it only observes the simulation"]
    engine, polar = Feeder.open(imported.master).engine, name.startswith("R1")
    assert worst_error_pu(engine, imported.buses, reference, controls=True, polar=polar) < 0.02
    copy_states(engine, reference)
    assert worst_error_pu(engine, imported.buses, reference, controls=False, polar=polar) < 0.003

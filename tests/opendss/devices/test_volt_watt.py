"""IEEE 1547's volt-watt is a share of the active rating, and AS/NZS 4777.2's one of the kVA."""

import csv
import json

import numpy as np
import pytest
from opendss.circuits import script

from dss_flexbound import Options, export_setpoints, solve
from dss_flexbound.opendss.circuit.feeder import Feeder

INVERTERS = [
    "PVSystem.i Pmpp=600 kVA=900 %Pmpp=50",
    "Storage.i kWRated=600 kVA=900 kWhRated=9000 %stored=70 kW=300",
]


def model(write_script, inverter):
    return write_script(script(f"new {inverter} bus1=b kv=12.47 vmaxpu=1.2"))


@pytest.mark.parametrize("inverter", INVERTERS)
def test_it_agrees_with_opender(write_script, engine_name, inverter):
    opender = pytest.importorskip("opender")
    options = Options(mode="ieee1547b", volt_watt="on")
    with Feeder.open(model(write_script, inverter), engine_name).hold(options) as plant:
        for source_error in (0.05, 0.07, 0.085):
            flow = plant.flow(np.array([300.0]), np.ones(1), source_error=source_error)
            file = opender.DERCommonFileFormat(NP_NORMAL_OP_CAT="CAT_B")
            file.NP_VA_MAX = 9e5
            file.NP_P_MAX = file.NP_P_MAX_OVER_PF = file.NP_P_MAX_UNDER_PF = 6e5
            file.NP_Q_MAX_INJ = file.NP_Q_MAX_ABS = 0.44 * 9e5
            file.initialize_NP_Q_CAPABILTY_BY_P_CURVE()
            file.QV_MODE_ENABLE = file.PV_MODE_ENABLE = True
            der = opender.DER_PV(file)
            der.update_der_input(v_pu=abs(flow.volts[-1]) * 3**0.5 / 12470, p_dc_kw=600, f=60)
            der.run()
            given_kva = -plant._engine.drawn_kva(inverter.split()[0])
            assert given_kva == pytest.approx(complex(der.p_out_kw, der.q_out_kvar), abs=0.1)
        assert der.p_out_kw < 300


@pytest.mark.parametrize("inverter", INVERTERS)
@pytest.mark.parametrize(("mode", "base_kw"), [("ieee1547a", 600), ("as4777a", 900)])
def test_the_exports_state_its_base(write_script, tmp_path, inverter, mode, base_kw):
    path = model(write_script, inverter)
    result = solve(path, mode=mode, volt_watt="on")
    export_setpoints(path, result, tmp_path / "table.csv")
    (row,) = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert float(row["p1_kw"]) == base_kw
    export_setpoints(path, result, tmp_path / "out", "ieee2030.5", start="2027-03-01T09:00+00:00")
    (program,) = json.loads((tmp_path / "out" / "index.json").read_text())["programs"]
    assert program["settings"]["setMaxW"] == 1e3 * base_kw

"""The market and the AC power flow against PYPOWER and pandapower, on the cases that they ship."""

import sys
from copy import deepcopy
from functools import cache
from importlib import import_module
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from dss_flexbound.cosim.transmission.ac import AcNetwork
from dss_flexbound.cosim.transmission.matlab import read_fields
from dss_flexbound.cosim.transmission.matpower import read_case
from dss_flexbound.cosim.transmission.opf import solve_opf

pytestmark = pytest.mark.filterwarnings("ignore:::pypower", "ignore:::pandapower")

PJM = Path(str(files("dss_flexbound.feeders") / "pjm5" / "pjm5.m"))
MESHED = Path(__file__).with_name("meshed.m")
TABLES = ("bus", "gen", "branch", "gencost")
MOST_BUSES = 300
SHED_PRICE = 1e6


@pytest.fixture
def saved(tmp_path):
    """A library's tables, through a MATPOWER file."""

    def read(tables):
        text = f"function mpc = saved\nmpc.baseMVA = {tables['baseMVA']};\n"
        for name in TABLES:
            # pandapower leaves NaN where it has no value, as for a machine's base.
            table = np.nan_to_num(np.real(tables[name])).tolist()
            rows = "\n".join(" ".join(map(repr, row)) for row in table)
            text += f"mpc.{name} = [\n{rows}\n];\n"
        (tmp_path / "saved.m").write_text(text)
        return read_case(tmp_path / "saved.m")

    return read


@pytest.fixture
def pandapower():
    if sys.version_info >= (3, 15):
        return pytest.importorskip("pandapower")  # The `test` extra leaves it out there.
    return import_module("pandapower")


def cleared(case):
    optimum = solve_opf(case, case.load_mw, SHED_PRICE)
    assert sum(optimum.shed_mw.values()) + sum(optimum.spilled_mw.values()) < 1e-6
    return optimum


def pandapower_files():
    return Path(str(files("pandapower.networks"))) / "power_system_test_case_jsons"


@cache
def empty_net():
    """Making one takes most of the time of loading a case."""
    return import_module("pandapower").create_empty_network()


def pandapower_case(name):
    path, empty = pandapower_files() / f"{name}.json", deepcopy(empty_net())
    return import_module("pandapower").from_json(path, convert=False, empty_dict_like_object=empty)


def prices(optimum):
    return list(optimum.price_per_mwh.values())


def phasors(v_pu, angle_deg):
    return np.array(v_pu * np.exp(1j * np.radians(angle_deg)))


def voltages(case, generation_mw):
    load_mva = {bus: complex(mw, case.load_mvar[bus]) for bus, mw in case.load_mw.items()}
    return list(AcNetwork(case).voltages(generation_mw, load_mva).values())


def test_every_case_that_pypower_clears_costs_the_same(saved):
    from pypower.ppoption import ppoption
    from pypower.rundcopf import rundcopf

    ours, theirs = {}, {}
    for path in sorted(Path(str(files("pypower"))).glob("case[0-9]*.py")):
        make = getattr(import_module(f"pypower.{path.stem}"), path.stem)
        if "gencost" not in make() or len(make()["bus"]) > MOST_BUSES:
            continue
        if (result := rundcopf(make(), ppoption(VERBOSE=0, OUT_ALL=0)))["success"]:
            theirs[path.stem] = result["f"]
            ours[path.stem] = cleared(saved(make())).generation_cost_per_h
    assert len(theirs) >= 12
    assert ours == pytest.approx(theirs, rel=1e-7)


def test_every_case_that_pandapower_clears_costs_the_same(saved, pandapower):
    from pandapower.converter.pypower import to_ppc

    ours, theirs = {}, {}
    # Loading is slow, and a file of 300 buses has 200 kB.
    small = (each for each in pandapower_files().glob("*.json") if each.stat().st_size < 500_000)
    for path in sorted(small):
        net = pandapower_case(path.stem)
        assert len(net.bus) <= MOST_BUSES
        try:
            pandapower.rundcopp(net)
        except pandapower.OPFNotConverged:
            continue
        theirs[path.stem] = net.res_cost
        ours[path.stem] = cleared(saved(to_ppc(net, init="flat", mode="opf"))).generation_cost_per_h
    assert len(theirs) >= 16
    assert ours == pytest.approx(theirs, rel=1e-7)


def test_the_bundled_case_has_pandapowers_prices_and_voltages(pandapower):
    case, net = read_case(PJM), pandapower_case("case5")
    pandapower.rundcopp(net)
    assert prices(cleared(case)) == pytest.approx(net.res_bus.lam_p.tolist(), abs=1e-3)

    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    theirs = phasors(net.res_bus.vm_pu, net.res_bus.va_degree)
    # The dispatch that pandapower saved with the case. The fourth generator is the reference.
    assert voltages(case, [40, 170, 323.49, 0, 466.51]) == pytest.approx(theirs, abs=1e-8)


def test_taps_and_a_phase_shifter_give_pypowers_prices_and_voltages():
    from pypower.ppoption import ppoption
    from pypower.rundcopf import rundcopf
    from pypower.runpf import runpf

    case = read_case(MESHED)
    optimum = cleared(case)
    tables = {"version": "2", "baseMVA": case.base_mva} | {
        name: np.loadtxt(field.numbers.replace(";", "").splitlines())
        for name, field in read_fields(MESHED.read_text(), TABLES).items()
    }
    tables["gen"] = np.pad(tables["gen"], [(0, 0), (0, 11)])
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10)
    result = rundcopf(tables, options)
    assert optimum.congestion_per_mwh.max() > 1
    assert optimum.generation_cost_per_h == pytest.approx(result["f"], abs=1e-3)
    assert prices(optimum) == pytest.approx(result["bus"][:, 13], abs=1e-3)

    tables["gen"][:3, 1] = optimum.generation_mw
    theirs = phasors(*runpf(tables, options)[0]["bus"][:, 7:9].T)
    assert voltages(case, optimum.generation_mw) == pytest.approx(theirs, abs=1e-8)


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case118", "case300"])
def test_voltages_are_those_of_pypowers_own_power_flow(saved, name):
    from pypower.ppoption import ppoption
    from pypower.runpf import runpf

    make = getattr(import_module(f"pypower.{name}"), name)
    result, _ = runpf(make(), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    theirs = phasors(*result["bus"][:, 7:9].T)
    assert voltages(saved(make()), make()["gen"][:, 1]) == pytest.approx(theirs, abs=1e-8)

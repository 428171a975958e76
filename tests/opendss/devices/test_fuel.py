import pytest
from opendss.circuits import script

from dss_flexbound import Options, solve
from dss_flexbound.opendss.circuit.feeder import Feeder

# Its tank holds 600 kWh above the reserve.
DIESEL = """
new loadshape.even npts=3 interval=8 mult=[1 1 1]
new load.farm bus1=b kv=12.47 kw=400 pf=1 daily=even
new generator.diesel bus1=b kv=12.47 kw=250 pf=0.9 usefuel=yes fuelkwh=1000 %fuel=70 %reserve=10
"""


def diesel(result):
    return next(each for each in result.resources if each.name == "Generator.diesel")


@pytest.mark.parametrize("refill", ["", "edit generator.diesel %fuel=100"])
def test_one_that_the_engine_has_stopped_offers_nothing(write_script, engine_name, refill):
    """Writing `%Fuel` does not start it again before the next step."""
    path = write_script(f"{script(DIESEL)}set mode=daily stepsize=1h number=4\nsolve\n{refill}")
    result = solve(path, generators=["diesel"], engine=engine_name)
    assert (diesel(result).p_kw, diesel(result).p_max_kw) == (0, 0)
    assert (result.dp_plus_kw, result.dp_minus_kw) == pytest.approx((80, -80))
    assert any("out of fuel" in each.text for each in result.terms)


def test_an_empty_tank_gives_no_reactive_power(write_script, engine_name):
    path = write_script(script(f"{DIESEL}~ kva=400 %fuel=5"))
    result = solve(path, generators=["diesel"], mode="q", v_min_pu=0.995, engine=engine_name)
    assert (diesel(result).p_max_kw, diesel(result).setpoint) == (0, 0)
    assert result.dp_minus_kw > -80


def test_the_fuel_must_last_for_the_duration(write_script, engine_name):
    path = write_script(script(DIESEL))
    for hours, kw in ((2, 250), (4, 150)):
        result = solve(path, generators=["diesel"], duration_s=3600 * hours, engine=engine_name)
        assert (diesel(result).p_kw, diesel(result).p_max_kw) == pytest.approx((kw, kw))
        assert any("its fuel can hold" in each.text for each in result.terms) == (kw < 250)


@pytest.mark.parametrize(
    ("generators", "expected_kw"), [(["diesel"], [250, 250, 100, 0]), ([], [250, 250, 250, 0])]
)
def test_time_steps_burn_it(write_script, engine_name, generators, expected_kw):
    """One that takes no part runs through its last step, as in OpenDSS's own time series."""
    feeder, given_kw = Feeder.open(write_script(script(DIESEL)), engine_name), []
    for hour in range(4):
        feeder.step_to(3600 * hour, 3600)
        with feeder.hold(Options(generators=generators)):
            given_kw.append(-feeder.engine.drawn_kva("Generator.diesel").real)
    assert given_kw == pytest.approx(expected_kw, abs=0.01)

"""An option is honoured by the paper's problem, or refused by name."""

import pytest
from small_feeders import two_bus

from dss_flexbound import InputError, Options, duality_model, solve
from dss_flexbound.methods.choice import solver_for

BEYOND = [
    {"thermal": True, "ratings": "emergency"},
    {"load_uncertainty": 0.1, "uncertainty_budget": 1},
    {"sun_uncertainty": 0.1},
    {"source_uncertainty": 0.01},
    {"controls": "live", "min_device_share": 0.5},
]


@pytest.fixture
def feeder(write_script):
    return write_script(two_bus(kva=1200))


@pytest.mark.parametrize("options", BEYOND)
def test_an_option_beyond_the_paper_is_refused_by_name(feeder, options):
    names = ".*".join(options)
    with pytest.raises(InputError, match=f"duality_model .*{names}"):
        duality_model(feeder, **options)
    for method in ({"method": "duality"}, {"linear": True}):
        with pytest.raises(InputError, match=names):
            solver_for(Options().model_copy(update=options | method))


def test_a_new_option_is_refused_until_it_is_listed():
    class Later(Options):
        harmonics: bool = False

    solver_for(Later(linear=True))
    solver_for(Later(harmonics=True))
    with pytest.raises(InputError, match="harmonics"):
        solver_for(Later(linear=True).model_copy(update={"harmonics": True}))


def test_a_cap_on_kvar_is_refused_only_where_the_papers_takes_its_place(feeder):
    with pytest.raises(InputError, match="max_reactive_share"):
        solve(feeder, method="duality", mode="q", max_reactive_share=0.1)
    model = duality_model(feeder, mode="q", linear=True, max_reactive_share=0.1)
    assert [each.ub * model.base_kw.value for each in model.setpoint.values()] == pytest.approx(
        [120]
    )
    duality_model(feeder, mode="pf", max_reactive_share=0.1, ratings="emergency")


def test_an_unsolved_model_says_that_it_has_no_use_for_a_time_limit(feeder):
    with pytest.warns(UserWarning, match="time_limit_s"):
        duality_model(feeder, time_limit_s=5)

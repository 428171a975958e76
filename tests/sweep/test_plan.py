import pytest

from dss_flexbound import InputError
from dss_flexbound.sweep.plan import Variant, load_plan


def test_the_options_of_curves_go_to_the_standards_modes(write_script):
    write_script("", "a.dss")
    text = 'feeders = "a.dss"\nmodes = {}\n[solver]\nvolt_watt = true'
    plan = load_plan(write_script(text.format('["q", "ieee1547b"]'), "s.toml"))
    chosen = [each.applied_to(plan.options) for each in plan.variants]
    assert [(o.mode, o.volt_watt) for o in chosen] == [("q", "standard"), ("ieee1547b", "on")]
    with pytest.raises(InputError, match="volt_watt needs one of the modes"):
        load_plan(write_script(text.format('"q"'), "s.toml"))


def test_lists_multiply_and_the_model_as_it_is_needs_no_seed(write_sweep):
    text = """
        feeders = "two_bus.dss"
        modes = ["q", "q"]
        penetrations = [0, 0.5]
        seeds = [3, 4]
        [solver]
        v_max_pu = 1.04
    """
    plan = load_plan(write_sweep(text))
    assert plan.variants == (Variant("q", 0, None), Variant("q", 0.5, 3), Variant("q", 0.5, 4))
    first, *_, last = (variant.applied_to(plan.options) for variant in plan.variants)
    assert (first.add_pv, last.add_pv, last.pv_seed, last.mode) == (None, 0.5, 4, "q")
    assert last.v_max_pu == 1.04


def test_feeders_get_the_shortest_names_that_differ(write_sweep, write_script, tmp_path):
    for name in ("a/north/Master.dss", "b/north/master.dss", "south/Master.dss", "x.glm", "x.dss"):
        write_script("", name)
    write_script("", "notes.txt")
    plan = load_plan(write_sweep("feeders = ['**/*.*', 'SOUTH\\master.dss', './x.dss']"))
    assert sorted(plan.feeders) == ["a/north", "b/north", "south", "two_bus", "x.dss", "x.glm"]
    assert plan.feeders["south"] == tmp_path / "south" / "Master.dss"


def test_paths_lead_from_the_file_whatever_its_folder_is_called(write_script, tmp_path):
    model = write_script("", "study [1]/one.dss")
    write_script("name,flex\nLoad.a,0.5\n", "study [1]/terms.csv")
    text = "feeders = ['*.dss']\n[solver]\nresources = 'terms.csv'"
    plan = load_plan(write_script(text, "study [1]/sweep.toml"))
    assert plan.feeders == {"one": model}
    assert plan.options.resources[0].flex == 0.5


def test_all_faults_are_told_together(write_sweep):
    text = """
        feeders = ["gone.dss", "*.glm", ".", "two_bus.dss"]
        modes = ["pq"]
        penetrations = [-1]
        seed = [1]
        [solver]
        mode = "q"
        load_flx = 0.1
    """
    with pytest.raises(InputError) as raised:
        load_plan(write_sweep(text))
    for fault in (
        "gone.dss does not exist",
        "no .dss or .glm file matches",
        "is a folder",
        "modes.0",
        "penetrations.0",
        "did you mean 'seeds'",
        "solver.mode: the sweep sets this",
        "did you mean 'load_flex'",
    ):
        assert fault in str(raised.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "feeders: Field required"),
        ("feeders = []", "the list is empty"),
        ("feeders = [3]\nsolver = 3", "solver: Input should be"),
        ("feeders = [“two_bus.dss”]", "straight quotes"),
        ("format_version = 2", "Upgrade dss-flexbound"),
        ("feeders = 'two_bus.dss'\npenetrations = [nan]", "finite"),
        ("feeders = 'two_bus.dss'\npenetrations = [true]", "valid number"),
    ],
)
def test_a_bad_file_is_explained(write_sweep, text, message):
    with pytest.raises(InputError, match=message):
        load_plan(write_sweep(text))

import numpy as np
import pytest
from opendss.circuits import total_kva

from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

SHAPES = """
new loadshape.share npts=2 interval=1 mult=[0.5 0.25]
new loadshape.kw npts=2 interval=1 mult=[120 40] useactual=yes
new loadshape.kva npts=2 interval=1 mult=[120 40] qmult=[10 20] useactual=yes
"""


def drawn(dss):
    return total_kva(dss, "load.l")


@pytest.mark.parametrize(
    ("settings", "first", "second"),
    [
        ("daily=share", (40, 30), (20, 15)),
        ("yearly=share", (40, 30), (20, 15)),
        ("daily=share status=exempt", (50, 37.5), (25, 18.75)),
        ("daily=share status=fixed", (100, 75), (100, 75)),
        ("daily=kw pf=0.8", (120, 90), (40, 30)),
        ("daily=kw kw=100 kvar=75", (120, 0), (40, 0)),
        ("daily=kva", (120, 10), (40, 20)),
        ("daily=kva\nset year=5", (120, 10), (40, 20)),
    ],
)
def test_a_load_follows_its_shape_and_its_dispatch(engine, settings, first, second):
    dss = engine(f"{SHAPES}new load.l bus1=b kv=12.47 kw=100 pf=0.8 {settings}\nset loadmult=0.8")
    feeder = Feeder.open(dss)
    for hour, kva in enumerate([first, second], start=1):
        feeder.step_to(3600 * hour, 3600)
        with feeder.hold(Options()) as plant:
            found = plant.point.resources
            assert (-found.p_kw[0], -found.q_kvar[0]) == pytest.approx(kva, rel=1e-12)
            for share, left in [(0.2, 0.8), (3, -2), (1, 0), (-0.2, 1.2)]:
                plant.flow(np.array([share * kva[0]]), None)
                assert drawn(dss) == pytest.approx(left * np.array(kva), abs=1e-5)
        assert drawn(dss) == pytest.approx(kva, abs=1e-5)


def test_a_load_without_a_rating_is_read_as_far_as_the_engine_tells(engine, engine_name):
    """Both rate it at 7200 V and report 12.47 kV. Only one says whether that was written."""
    with Feeder.open(engine("new load.l bus1=b kw=100")).hold(Options()) as plant:
        share = 1 if engine_name == "opendssdirect" else 12470**2 / 3 / 7200**2
        assert plant.point.resources.p_kw == pytest.approx([-100 * share], rel=1e-12)

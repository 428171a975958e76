"""A study and a range that are small enough to work out by hand."""

from dss_flexbound.core.results.result import Binding, ResourceRange
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.messages import Range
from dss_flexbound.cosim.study import Study

STUDY = """
intervals = 4

[[feeders]]
name = "town"
model = "feeder.dss"

[[aggregators]]
name = "solar"
resources = ["PVSystem.*"]
strategy = "worst"
price_per_mwh = [10, 10]

[[aggregators]]
name = "demand"
strategy = "random"
price_per_mwh = [50, 50]

[iso]
need_kw = [5000, -5000, 30, -30]
need_step_s = 900
"""


def study(**changes):
    data = {
        "feeders": [{"name": "town", "model": "feeder.dss"}],
        "aggregators": [{"name": "solar", "resources": ["pvsystem.*"]}, {"name": "demand"}],
        "iso": {"need_kw": [100]},
    }
    return Study.parse(data | changes, "study")


def published(**changes):
    """Room up: 60 + 30 + 10 kW, of which 50 are secure. Room down: 40 + 30 + 10 kW, all secure."""
    devices = [
        ("PVSystem.a", 40, 0, 100, -0.2),
        ("PVSystem.b", 30, 0, 60, 0.1),
        ("Load.c", -50, -60, -40, None),
    ]
    worst = {"PVSystem.b": 30, "Load.c": 10}
    data = {
        "interval": 3,
        "status": "secure",
        "mode": "pf",
        "method": "fast",
        "v_min_pu": 0.95,
        "v_max_pu": 1.05,
        "dp_plus_kw": 50,
        "dp_minus_kw": -80,
        "available_plus_kw": 100,
        "available_minus_kw": -80,
        "solve_seconds": 0.1,
        "holds_after_controls": True,
        "binding": [Binding(name="end.1", direction="up", limit="v_max", worst=1.05, dp_kw=worst)],
        "resources": [dict(zip(ResourceRange.model_fields, row, strict=False)) for row in devices],
        "circuit": "town",
        "options": Options(),
    }
    return Range(**data | changes)

"""Envelopes small enough to add up by hand."""

from dss_flexbound.core.results.envelopes import Envelopes


def kw(names, export_kw, import_kw):
    return {
        "export_kw": dict(zip(names, export_kw, strict=True)),
        "import_kw": dict(zip(names, import_kw, strict=True)),
    }


def street(names=("far", "near", "shop"), *, placed=True, last="secure", keep=slice(None)):
    """Three half hours from 11:30. `far` and `shop` share the last bus; `shop` cannot export."""
    imports = (2, 2, 4)
    capacity = kw(names, (10, 20, 0), imports)
    intervals = [
        {"limits": kw(names, (8, 16, 0), imports), "binding": [reached(1.0499)]},
        {
            "limits": kw(names, (5, 10, 0), imports),
            "binding": [reached(1.05), {"name": "Line.a", "limit": "rating", "worst": 1}],
            "other_rules": {
                "equal": kw(names, (6, 6, 0), imports),
                "total": kw(names, (1, 20, 0), imports),
            },
        },
        {"limits": capacity, "status": last},
    ]
    common = {"status": "secure", "capacity": capacity, "setpoints": {}}
    return Envelopes(
        circuit="street",
        fairness="proportional",
        step_s=1800,
        follows_shapes=True,
        sites=[
            {"name": name, "bus": bus, "devices": []}
            for name, bus in zip(names, ("end", "mid", "end"), strict=True)
        ],
        intervals=[
            common | each | {"time_s": 41400 + 1800 * k} for k, each in enumerate(intervals)
        ][keep],
        geography={
            "buses": ["source", "mid", "end", "spur"],
            "parent": [-1, 0, 1, 1],
            "loops": [],
            "distance": [0, 1, 2, 1.5],
            "distance_unit": "km",
            "xy": [(10, 10), (20, 10), (30, 15), (20, 5)] if placed else [None] * 4,
            "inverter_bus": {},
        },
    )


def reached(worst):
    return {"name": "end.1", "limit": "v_max", "worst": worst}

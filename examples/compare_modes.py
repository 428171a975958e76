"""How much range does each inverter mode give on the bundled feeder?"""

from importlib.resources import files

import dss_flexbound

feeder = str(files("dss_flexbound.feeders") / "ieee13" / "Master.dss")

for mode in ("pf", "q", "voltvar"):
    result = dss_flexbound.solve(feeder, mode=mode)
    limits = ", ".join(f"{each.name} ({each.direction})" for each in result.binding)
    print(
        f"{mode:8} {result.status}: {result.dp_minus_kw:+.0f} to {result.dp_plus_kw:+.0f} kW, "
        f"limited by {limits or 'the devices'}"
    )

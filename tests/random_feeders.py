"""Random radial feeders: unbalanced, weak, and with enough curtailed PV that limits bind."""

import numpy as np


def random_feeder(seed):
    rng = np.random.default_rng(seed)
    lines = [
        f"New Circuit.random{seed} basekV=4.16 pu={rng.uniform(1, 1.03):.3f} bus1=b0",
        "~ MVAsc3=300 MVAsc1=300",
    ]
    phases_at = [[1, 2, 3]]
    for bus in range(1, rng.integers(6, 10)):
        parent = rng.integers(max(bus - 3, min(bus - 1, 1)), bus)
        phases = phases_at[parent]
        if bus > 2 and rng.random() < 0.4:
            phases = sorted(rng.choice(phases, rng.integers(1, len(phases) + 1), replace=False))
        phases_at.append(phases)
        r, x = rng.uniform(0.25, 0.7), rng.uniform(0.3, 0.7)
        lines.append(
            f"New Line.l{bus} phases={len(phases)} bus1={_at(parent, phases)} "
            f"bus2={_at(bus, phases)} length={rng.uniform(0.5, 1.2):.2f} "
            f"Rmatrix={_coupled(r, 0.2, len(phases))} Xmatrix={_coupled(x, 0.4, len(phases))}"
        )
        kw, sun_kw = rng.uniform(40, 200), rng.uniform(300, 900)
        lines += [
            f"New Load.d{bus} {_connection(rng, bus, phases)} kW={kw:.0f} "
            f"pf={rng.uniform(0.88, 1):.2f} model={rng.choice([1, 1, 2, 5])}",
            f"New PVSystem.s{bus} {_connection(rng, bus, phases)} Pmpp={sun_kw:.0f} "
            f"kVA={sun_kw * rng.uniform(1.002, 1.03):.0f} %Pmpp={rng.uniform(5, 25):.0f}",
        ]
    return "\n".join([*lines, "Set VoltageBases=[4.16]", "CalcVoltageBases", "Solve", ""])


def _at(bus, phases):
    return ".".join(map(str, [f"b{bus}", *phases]))


def _coupled(own, share, count):
    rows = (" ".join([f"{share * own:.3f}"] * row + [f"{own:.3f}"]) for row in range(count))
    return f"[{' | '.join(rows)}]"


def _connection(rng, bus, phases):
    chosen = sorted(rng.choice(phases, rng.integers(1, len(phases) + 1), replace=False))
    at = f"bus1={_at(bus, chosen)}"
    if len(chosen) == 1:
        return f"{at} phases=1 kV=2.4"
    if len(chosen) == 2:
        return f"{at} phases=1 conn=delta kV=4.16"
    return f"{at} phases=3 conn={rng.choice(['wye', 'delta'])} kV=4.16"

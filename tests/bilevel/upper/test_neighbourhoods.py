import numpy as np
import pytest
from scipy.optimize import linprog

from dss_flexbound import Options, solve, verify
from dss_flexbound.bilevel import tuning
from dss_flexbound.bilevel.upper.neighbourhoods import GroupedLp, neighbourhoods
from dss_flexbound.opendss.circuit.feeder import Feeder

STREET = "\n".join(
    [
        "new circuit.street basekv=12.47 pu=1.02 bus1=n0",
        *(f"new line.n{n} bus1=n{n - 1} bus2=n{n} r1=1 x1=1 r0=2 x0=3" for n in range(1, 5)),
        *(
            f"new pvsystem.n{n}p{p} bus1=n{n}.{p} phases=1 kv=7.2 pmpp=400 kva=440 %pmpp=20"
            for n in (3, 1, 4, 2)
            for p in (1, 2, 3)
        ),
        "set voltagebases=[12.47]",
        "calcvoltagebases",
    ]
)


@pytest.mark.parametrize("seed", range(5))
def test_a_group_moves_as_in_the_programme_written_out(seed):
    rng, group = np.random.default_rng(seed), np.array([0, 0, 1, 1, 1, 2])
    cost, rows = rng.normal(size=7), rng.normal(size=(5, 7)).astype("f4")
    lower, upper, bounds = -rng.random(7), rng.random(7), rng.uniform(0.1, 0.5, 5)
    lp = GroupedLp(group)
    lp.solve(cost, lower, upper, rows[:3], bounds[:3], np.arange(3))
    x = lp.extend(rows[3:], bounds[3:], np.arange(3, 5)).x
    member = np.r_[group, 3][:, None] == np.arange(4)
    ways = np.c_[member * upper[:, None], member * lower[:, None]]
    expected = linprog(-cost @ ways, rows @ ways, bounds, bounds=(0, 1))
    assert cost @ x == pytest.approx(-expected.fun, abs=1e-5)
    assert (rows @ x <= bounds + 1e-5).all()


def test_neighbours_share_a_phase_and_the_range_stays_secure(write_script, monkeypatch):
    path = write_script(STREET)
    free = solve(path, mode="q")
    for name in ("NEIGHBOURS", "MANY_INVERTERS", "MOST_FREE_INVERTERS"):
        monkeypatch.setattr(tuning, name, 2)
    with Feeder.open(path).hold(Options()) as plant:
        number, names = neighbourhoods(plant.point), np.array(plant.point.resources.names)
    groups = {tuple(sorted(name[-4:] for name in names[number == k])) for k in set(number)}
    assert groups == {(f"n{n}p{p}", f"n{n + 1}p{p}") for n in (1, 3) for p in (1, 2, 3)}
    grouped = solve(path, mode="q")
    assert grouped.binding and verify(path, grouped).passed
    assert grouped.width_kw > 0.9 * free.width_kw

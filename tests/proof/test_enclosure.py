"""OpenDSS's voltages lie inside the proved intervals. FLEXBOUND_SEEDS=0:1000 chooses seeds."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from brute_force import seeds
from corners import split_corners
from tiny_feeders import Feeder as TinyFeeder
from tiny_feeders import draw

from dss_flexbound import Options
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.proof.choices import SOURCE, Choices
from dss_flexbound.proof.expansion import Expansion
from dss_flexbound.proof.powers import Pairs, Powers, TooWide
from dss_flexbound.proof.region import Region, self_mapped

ENGINE_PU = 2e-6
"""What OpenDSS's own iteration, and that of its volt-var curves, may leave."""
INNER_POINTS = 6
KEPT = ("mode", "load_flex", "source_uncertainty", "thermal", "generators")
TERMS = (
    *("division", "dependence", "magnitude", "load model"),
    *("volt-var division", "volt-var magnitude", "volt-var corners"),
)


def drawn(seed):
    """Loads with a jump may have a second solution, which the theorem does not exclude."""
    feeder, options = draw(seed)
    loads = [replace(each, wide=each.wide or each.model in (3, 4)) for each in feeder.loads]
    exact = tuple(replace(each, model=1) for each in feeder.generators)
    feeder = replace(feeder, loads=tuple(loads), generators=exact)
    return feeder, {k: options[k] for k in KEPT if k in options}


def near_collapse(seed, write_script):
    """Loads of constant power, behind lines so long that the lowest voltage is under 0.8 pu."""
    feeder, options = drawn(seed)
    loads = tuple(replace(each, model=1, wide=True) for each in feeder.loads)
    pvs = tuple(replace(each, percent_pmpp=5) for each in feeder.pvs)
    lines = tuple(replace(k, start=k.start.replace("reg", "b1")) for k in feeder.lines)
    feeder = TinyFeeder(feeder.kv, feeder.source_pu, lines, loads, pvs)
    while True:
        with Feeder.open(write_script(script(feeder))).hold(Options(load_flex=1)) as plant:
            watched = plant.point.monitored
            lowest = np.abs(watched.matrix @ plant.point.network.volts).min()
        if lowest < 0.8:
            return feeder, options | {"generators": ()}
        factor = 1.04 if lowest < 0.9 else 1.3
        lines = [replace(k, r_ohm=k.r_ohm * factor, x_ohm=k.x_ohm * factor) for k in feeder.lines]
        feeder = replace(feeder, lines=tuple(lines))


def script(feeder):
    return feeder.script().replace("Vminpu=0.7", "Vminpu=0.55")


def widest(expansion, direction):
    """The region of about the longest range for which a box maps into itself."""
    point = expansion.pairs.point
    own = point.resources
    room_kw = (own.p_max_kw - own.p_kw, own.p_kw - own.p_min_kw)[direction]
    for share in 0.7 ** np.arange(20):
        with suppress(TooWide):
            return self_mapped(
                expansion, Choices.of(point, direction, room_kw, share * room_kw.sum())
            )
    raise AssertionError("no box holds even the smallest range")


def points(choices, rng):
    """Every corner of the splits, with a random end of the source's error, and inner points."""
    is_split, is_source = choices.counted > 0, choices.resource == SOURCE
    corners = []
    for split in split_corners(list(choices.high[is_split]), choices.total_kw):
        x = choices.high * is_source * (rng.random(len(is_split)) < 0.5)
        x[is_split] = split
        corners.append(x)
    return [*corners, *rng.dirichlet(np.full(len(corners), 0.5), INNER_POINTS) @ corners]


def outside(rectangles, values):
    return (np.abs((values - rectangles.mid).view(float)) - rectangles.radius.view(float)).max()


def worst_miss(feeder, options, seed, write_script):
    """How far OpenDSS lies outside: of the whole range's intervals, and of those of one split."""
    rng, whole_miss, own_miss = np.random.default_rng(seed), -np.inf, -np.inf
    with Feeder.open(write_script(script(feeder))).hold(Options(**options)) as plant:
        point, pairs = plant.point, Pairs(plant.point)
        low, high = point.law.bounds_within(point.resources)
        setpoints = rng.uniform(low, high) * (0.5 if options["mode"] == "voltvar" else 0.2)
        still_kw, matrix = 0 * point.resources.p_kw, point.monitored.matrix
        centre = pairs.incidence @ plant.flow(still_kw, setpoints).volts
        expansion = Expansion(pairs, setpoints, centre, still_kw, matrix)
        for direction in range(2):
            whole = widest(expansion, direction)
            reach = whole.enclosure(expansion.watched, 1e-7)
            for x in points(whole.choices, rng):
                dp_kw, source = whole.choices.change(x, len(still_kw))
                volts = plant.flow(dp_kw, setpoints, source_error=source).volts
                epsilon = pairs.incidence @ volts / centre - 1
                whole_miss = max(
                    whole_miss, outside(whole.box, epsilon), outside(reach, matrix @ volts)
                )
            # One split alone has intervals that close in on its solution, and show any error.
            for x in points(whole.choices, rng)[-INNER_POINTS - 2 : -INNER_POINTS + 1]:
                own = Region(expansion, replace(whole.choices, low=x, high=x), 0 * x, whole.box)
                for _ in range(12):
                    own = own.narrowed(1e-8)
                dp_kw, source = whole.choices.change(x, len(still_kw))
                volts = plant.flow(dp_kw, setpoints, source_error=source).volts
                found = own.enclosure(expansion.watched, 1e-8)
                own_miss = max(own_miss, outside(found, matrix @ volts))
    return max(whole_miss, own_miss)


SEEDS = seeds(*range(24))


@pytest.mark.parametrize("seed", SEEDS)
def test_opendss_lies_inside_the_intervals(seed, write_script):
    assert worst_miss(*drawn(seed), seed, write_script) <= ENGINE_PU


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_opendss_lies_inside_the_intervals_near_collapse(seed, write_script):
    assert worst_miss(*near_collapse(seed, write_script), seed, write_script) <= ENGINE_PU


@pytest.mark.parametrize("term", TERMS)
def test_no_term_of_the_remainder_can_be_left_out(term, write_script, monkeypatch):
    all_terms, seen = Powers._terms, set()

    def without(*arguments):
        seen.update(terms := all_terms(*arguments))
        return {name: value for name, value in terms.items() if name != term}

    monkeypatch.setattr(Powers, "_terms", without)
    cases = ((seed, *drawn(seed)) for seed in range(24))
    misses = (
        worst_miss(feeder, options, seed, write_script)
        for seed, feeder, options in cases
        if options["mode"] == "voltvar" or "volt-var" not in term
    )
    assert any(miss > ENGINE_PU for miss in misses)
    assert term in seen <= set(TERMS)

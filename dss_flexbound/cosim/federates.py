"""The three federates: what each sends and reads, and when. The decisions are made elsewhere."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random

import numpy as np

from dss_flexbound.cosim import aggregator, grid, iso
from dss_flexbound.cosim.keys import Config
from dss_flexbound.cosim.link import Link, Phase, Seat, join
from dss_flexbound.cosim.messages import Award, Range
from dss_flexbound.cosim.rows import Row
from dss_flexbound.cosim.study import AggregatorSpec, FeederSpec, Study


def play(
    study: Study,
    seat: Seat,
    config: Config,
    record: Callable[[Row], None] = lambda row: None,
    out: Path | None = None,
) -> None:
    """Run one federate to the end of the study. A grid hands its rows to `record`."""
    with join(study, seat, config) as link:
        match seat.role:
            case "grid":
                feeders = {each.name: each for each in study.feeders}
                _play_grid(link, study, feeders[seat.name], record)
            case "aggregator":
                aggregators = {each.name: each for each in study.aggregators}
                _play_aggregator(link, study, aggregators[seat.name])
            case "iso":
                iso.play_iso(link, study, out)


def _play_grid(link: Link, study: Study, spec: FeederSpec, record: Callable[[Row], None]) -> None:
    # Only this role pays for loading an engine.
    from dss_flexbound.methods import solver_for
    from dss_flexbound.opendss.feeder import Feeder

    name, feeder, solver = (
        spec.name,
        Feeder.open(spec.model, spec.solver.engine),
        solver_for(spec.solver),
    )
    senders = [each.name for each in study.aggregators_on(name)]
    for interval in range(study.intervals):
        link.advance(interval, Phase.LIMITS)
        time_s = study.clock_s(interval)
        feeder.step_to(time_s, study.interval_s)
        if (source_pu := link.number("source_voltage", name)) is not None:
            feeder.set_source_voltage(source_pu)
        with feeder.hold(spec.solver) as plant:
            result = solver.solve(plant)
            published = grid.range_to_publish(result, interval, spec.publish_unverified)
            setpoints = grid.setpoints_of(published)
            baseline = plant.flow(np.zeros(len(published.resources)), setpoints)
            link.send("dp_plus", published.dp_plus_kw, name)
            link.send("dp_minus", published.dp_minus_kw, name)
            link.send("range", published, name)
            link.send("setpoints", [] if setpoints is None else setpoints.tolist(), name)
            link.send("baseline_load", complex(baseline.load_va), name)

            link.advance(interval, Phase.RESULT)
            texts = {sender: link.text("dispatch", name, sender) for sender in senders}
            outcome = grid.apply_dispatch(plant, published, texts, partial(study.owner, name))
            if outcome.flow:
                link.send("load", complex(outcome.flow.load_va), name)
            award = link.message(Award, "award", name)
            record(grid.make_row(name, time_s, plant, published, baseline, award, outcome))


def _play_aggregator(link: Link, study: Study, spec: AggregatorSpec) -> None:
    feeders = [each.name for each in study.feeders if spec in study.aggregators_on(each.name)]
    for interval in range(study.intervals):
        link.advance(interval, Phase.BIDS)
        ranges = {feeder: link.require(Range, "range", feeder) for feeder in feeders}
        if interval == 0:
            aggregator.check_portfolio(study, spec, ranges)
        bids = {name: aggregator.make_bid(study, spec, name, ranges[name]) for name in feeders}
        for feeder, bid in bids.items():
            link.send("bid", bid, feeder, spec.name)

        link.advance(interval, Phase.DISPATCH)
        for feeder, bid in bids.items():
            award_kw = link.require(Award, "award", feeder).dp_kw.get(spec.name, 0.0)
            rng = Random(f"{study.seed}/{spec.name}/{feeder}/{interval}")
            dispatch = aggregator.split_award(spec.strategy, award_kw, bid, ranges[feeder], rng)
            link.send("dispatch", dispatch, feeder, spec.name)

"""The three federates: what each sends and reads, and when. The decisions are made elsewhere."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random

import numpy as np

from dss_flexbound.core.errors import EngineError, FederateError, InputError, SolverError
from dss_flexbound.cosim import aggregator, grid, iso, strategy
from dss_flexbound.cosim.keys import Config
from dss_flexbound.cosim.link import Link, Phase, Seat, join
from dss_flexbound.cosim.messages import Award, Range
from dss_flexbound.cosim.rows import Row
from dss_flexbound.cosim.study import ISO_NAME, AggregatorSpec, FeederSpec, Study

_SOLVE_FAILURES = (SolverError, EngineError, ArithmeticError, np.linalg.LinAlgError)


def play(
    study: Study,
    seat: Seat,
    config: Config,
    record: Callable[[Row], None] = lambda row: None,
    out: Path | None = None,
    on_begin: Callable[[], None] = lambda: None,
) -> None:
    """Run one federate to the end of the study. A grid hands its rows to `record`."""
    with join(study, seat, config) as link:
        on_begin()
        match seat.role:
            case "grid":
                feeders = {each.name: each for each in study.feeders}
                _play_grid(link, study, feeders[seat.name], record, out)
            case "aggregator":
                aggregators = {each.name: each for each in study.aggregators}
                _play_aggregator(link, study, aggregators[seat.name])
            case "iso":
                iso.play_iso(link, study, out)


def _play_grid(
    link: Link, study: Study, spec: FeederSpec, record: Callable[[Row], None], out: Path | None
) -> None:
    # Only this role pays for loading an engine.
    from dss_flexbound.cosim.tightest import Tightest
    from dss_flexbound.cosim.truth import TruePlant
    from dss_flexbound.methods import solver_for
    from dss_flexbound.opendss.feeder import Feeder

    name, feeder, solver = (
        spec.name,
        Feeder.open(spec.model, spec.solver.engine),
        solver_for(spec.solver),
    )
    # With a delay, `feeder` is the solver's view, and a second copy keeps the true time.
    delay = spec.view.delay_intervals
    punctual = Feeder.open(spec.model, spec.solver.engine) if delay else None
    tightest = Tightest(out, name, feeder) if out else None
    senders = [each.name for each in study.aggregators_on(name)]
    for interval in range(study.intervals):
        link.advance(interval, Phase.LIMITS)
        time_s = study.clock_s(interval)
        now = None
        if punctual:
            punctual.step_to(time_s, study.interval_s)
            with punctual.hold(spec.solver) as plant:
                now = plant.point.resources
        feeder.step_to(study.clock_s(interval - delay), study.interval_s)
        flags = []
        if (source_pu := link.number("source_voltage", name)) is not None:
            try:
                feeder.set_source_voltage(source_pu)
            except InputError as error:
                flags.append("bad_source_voltage")
                _log(interval, f"{error} The last good value holds.")
        with feeder.hold(spec.solver) as plant:
            try:
                result = solver.solve(plant)
                flags += ["out_of_time"] if grid.ran_out_of_time(result) else []
            except _SOLVE_FAILURES as error:
                # The next interval must not start from what this one left half done.
                result, solver = grid.no_range(plant.point, str(error)), solver_for(spec.solver)
                flags.append("solve_failed")
                _log(interval, f"The solve failed, so the range is zero: {error}")
            published = grid.range_to_publish(result, interval, spec.publish_unverified)
            setpoints = grid.setpoints_of(published)
            rng = Random(f"{study.seed}/view/{name}/{interval}")
            truth = TruePlant.behind(plant, spec.view, rng, now)
            baseline = truth.flow(np.zeros(len(published.resources)), setpoints)
            link.send("dp_plus", published.dp_plus_kw, name)
            link.send("dp_minus", published.dp_minus_kw, name)
            link.send("range", published, name)
            link.send("setpoints", [] if setpoints is None else setpoints.tolist(), name)
            link.send("baseline_load", complex(baseline.load_va), name)
            if tightest and "solve_failed" not in flags:
                tightest.consider(result, plant, time_s)

            link.advance(interval, Phase.RESULT)
            texts = {sender: link.text("dispatch", name, sender) for sender in senders}
            outcome = grid.apply_dispatch(truth, published, texts, partial(study.owner, name))
            if outcome.flow:
                link.send("load", complex(outcome.flow.load_va), name)
            award = _award(link, name)
            if award is None and study.iso.external:
                flags.append(f"missing:{ISO_NAME}")
            row = grid.make_row(name, time_s, plant, published, baseline, award, outcome, flags)
            feeder.commit(plant, outcome.dp_kw)
        if spec.solver.controls == "live" and outcome.after_controls:
            feeder.keep_reaction()
        # The energy follows when the clock moves on.
        feeder.step_to(study.clock_s(interval + 1 - delay), study.interval_s)
        record(Row(**dict(row) | {"energy_kwh": feeder.energy_kwh()}))


def _play_aggregator(link: Link, study: Study, spec: AggregatorSpec) -> None:
    feeders = [each.name for each in study.feeders if spec in study.aggregators_on(each.name)]
    function = strategy.load_function(spec.function) if spec.function else None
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
            award = _award(link, feeder)
            award_kw = award.dp_kw.get(spec.name, 0.0) if award else 0.0
            if function:
                text = strategy.dispatch_by(function, award_kw, bid, ranges[feeder])
                link.send("dispatch", text, feeder, spec.name)
                continue
            rng = Random(f"{study.seed}/{spec.name}/{feeder}/{interval}")
            dispatch = aggregator.split_award(spec.strategy, award_kw, bid, ranges[feeder], rng)
            link.send("dispatch", dispatch, feeder, spec.name)


def _award(link: Link, feeder: str) -> Award | None:
    """One that cannot be read counts as none, and without an award nothing moves."""
    try:
        return link.message(Award, "award", feeder)
    except FederateError as error:
        _log(link.interval, str(error))
        return None


def _log(interval: int | None, text: str) -> None:
    print(f"Interval {interval}: {text}", file=sys.stderr)

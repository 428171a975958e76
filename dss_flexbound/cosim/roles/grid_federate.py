"""The grid federate: what it reads and sends, and when."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from random import Random

import numpy as np

from dss_flexbound.core.errors import EngineError, InputError, SolverError
from dss_flexbound.core.model.controls import Control
from dss_flexbound.core.model.plant import Flow, Plant, plant_for
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.messages import Range
from dss_flexbound.cosim.results.rows import Row
from dss_flexbound.cosim.results.tightest import Tightest
from dss_flexbound.cosim.roles import grid
from dss_flexbound.cosim.roles.boundary import Boundary
from dss_flexbound.cosim.roles.truth import TruePlant
from dss_flexbound.cosim.study import ISO_NAME, FeederSpec, Study
from dss_flexbound.methods.choice import solver_for
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.controls.positions import nearest_steps

_SOLVE_FAILURES = (SolverError, EngineError, ArithmeticError, np.linalg.LinAlgError)
_MOST_SOURCE_UNCERTAINTY = 0.1
"""As `Options` allows."""


def play_grid(
    link: Link, study: Study, spec: FeederSpec, record: Callable[[Row], None], out: Path | None
) -> None:
    federate = _Grid(link, study, spec, out)
    for interval in range(study.intervals):
        record(federate.play(interval))


class _Grid:
    """One feeder, and what it carries from one interval to the next."""

    def __init__(self, link: Link, study: Study, spec: FeederSpec, out: Path | None) -> None:
        self._link, self._study, self._spec = link, study, spec
        self._feeder = Feeder.open(spec.model, spec.solver.engine)
        self._solver = solver_for(spec.solver)
        # With a delay, `_feeder` is the solver's view, and a second copy keeps the true time.
        self._delay = spec.view.delay_intervals
        self._punctual = Feeder.open(spec.model, spec.solver.engine) if self._delay else None
        self._tightest = Tightest(out, spec.name, self._feeder) if out else None
        rules = study.transmission
        self._boundary = Boundary(link, rules, spec, self._feeder) if rules else None

    def play(self, interval: int) -> Row:
        link, study, spec, feeder = self._link, self._study, self._spec, self._feeder
        name, time_s = spec.name, study.clock_s(interval)
        link.advance(interval, Phase.LIMITS)
        now = self._true_resources(time_s)
        feeder.step_to(study.clock_s(interval - self._delay), study.interval_s)
        flags = self._follow_source()
        options = self._options(flags)
        with feeder.hold(options) as held:
            result = self._solve(held, flags)
            published = grid.range_to_publish(result, interval, spec.publish_unverified)
            plant = plant_for(held, result.options, published.control_positions or ())
            rng = Random(f"{study.seed}/view/{name}/{interval}")
            truth = TruePlant.behind(plant, spec.view, rng, now)
            baseline = self._publish(published, truth)
            if self._tightest and not {"solve_failed", "source_too_uncertain"} & set(flags):
                self._tightest.consider(result, plant, time_s)

            link.advance(interval, Phase.RESULT)
            senders = [each.name for each in study.aggregators_on(name)]
            texts = {sender: link.text("dispatch", name, sender) for sender in senders}
            dispatch = partial(
                grid.apply_dispatch, truth, published, texts, partial(study.owner, name)
            )
            outcome = dispatch(self._boundary.follow) if self._boundary else dispatch()
            flags += self._boundary.flags if self._boundary else []
            if outcome.flow:
                link.send("load", complex(outcome.flow.load_va), name)
            award = link.award(name)
            if award is None and study.iso.external:
                flags.append(f"missing:{ISO_NAME}")
            row = grid.make_row(name, time_s, plant, published, baseline, award, outcome, flags)
            feeder.commit(plant, outcome.dp_kw)
        row = self._carry_controls(row, held.point.controls, published, outcome)
        # The energy follows when the clock moves on.
        feeder.step_to(study.clock_s(interval + 1 - self._delay), study.interval_s)
        return row.model_copy(update={"energy_kwh": feeder.energy_kwh()})

    def _carry_controls(
        self, row: Row, controls: Sequence[Control], published: Range, outcome: grid.Outcome
    ) -> Row:
        """Take the controls' last positions into the next interval, and add them to the row."""
        rule, positions = self._spec.solver.controls, published.control_positions or ()
        if rule == "live" and outcome.after_controls:
            positions = self._feeder.keep_reaction()
        ends = list(zip(controls, nearest_steps(controls, positions), strict=True))
        self._feeder.carry([each.position(steps) for each, steps in ends])
        rows = tuple(grid.control_row(each, steps, rule == "live") for each, steps in ends)
        count = sum(each.operations for each in rows) if rule == "optimal" else row.tap_operations
        return row.model_copy(update={"controls": rows, "tap_operations": count})

    def _true_resources(self, time_s: int) -> Resources | None:
        if self._punctual is None:
            return None
        self._punctual.step_to(time_s, self._study.interval_s)
        with self._punctual.hold(self._spec.solver) as plant:
            return plant.point.resources

    def _follow_source(self) -> list[str]:
        """Returns the interval's first flags."""
        if self._boundary:
            return []
        if (source_pu := self._link.number("source_voltage", self._spec.name)) is not None:
            try:
                self._feeder.set_source_voltage(source_pu)
            except InputError as error:
                self._link.log(f"{error} The last good value holds.")
                return ["bad_source_voltage"]
        return []

    def _options(self, flags: list[str]) -> Options:
        """The feeder's own, with what the transmission system can do to its source."""
        options = self._spec.solver
        if self._boundary is None:
            return options
        bound = (1 + options.source_uncertainty) * (1 + self._boundary.settle()) - 1
        if bound > _MOST_SOURCE_UNCERTAINTY:
            flags.append("source_too_uncertain")
            return options
        return options.model_copy(update={"source_uncertainty": round(bound, 9)})

    def _solve(self, plant: Plant, flags: list[str]) -> Result:
        if "source_too_uncertain" in flags:
            return grid.no_range(plant.point, "the other feeders can move its source too far.")
        try:
            result = self._solver.solve(plant)
        except _SOLVE_FAILURES as error:
            # The next interval must not start from what this one left half done.
            self._solver = solver_for(self._spec.solver)
            self._link.log(f"The solve failed, so the range is zero: {error}")
            flags.append("solve_failed")
            return grid.no_range(plant.point, str(error))
        if grid.ran_out_of_time(result):
            flags.append("out_of_time")
        return result

    def _publish(self, published: Range, truth: Plant) -> Flow:
        """Returns the baseline: the flow with the setpoints and no dispatch."""
        link, name, setpoints = self._link, self._spec.name, grid.setpoints_of(published)
        baseline = truth.flow(np.zeros(len(published.resources)), setpoints)
        link.send("dp_plus", published.dp_plus_kw, name)
        link.send("dp_minus", published.dp_minus_kw, name)
        link.send("range", published, name)
        link.send("setpoints", [] if setpoints is None else setpoints.tolist(), name)
        link.send("baseline_load", complex(baseline.load_va), name)
        return baseline

"""The grid federate: what it reads and sends, and when."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from dss_flexbound.core.errors import EngineError, SolverError
from dss_flexbound.core.model.plant import Flow, Plant
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.messages import Range
from dss_flexbound.cosim.results.rows import Row
from dss_flexbound.cosim.results.tightest import Tightest
from dss_flexbound.cosim.results.worst import worst_of
from dss_flexbound.cosim.roles import grid
from dss_flexbound.cosim.roles.boundary import Boundary
from dss_flexbound.cosim.roles.flows import Flows, Setting
from dss_flexbound.cosim.roles.inbox import Inbox
from dss_flexbound.cosim.roles.oedisi_types import OedisiPublisher
from dss_flexbound.cosim.roles.source_voltage import SourceVoltage
from dss_flexbound.cosim.study import FeederSpec, Study
from dss_flexbound.cosim.units import LOAD_BY_PHASE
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
        self._source = None if rules else SourceVoltage(link, spec, self._feeder.source)
        engine = self._feeder.engine
        self._oedisi = OedisiPublisher(link, spec.name, engine) if study.oedisi else None

    def play(self, interval: int) -> Row:
        link, study, spec, feeder = self._link, self._study, self._spec, self._feeder
        name, time_s = spec.name, study.clock_s(interval)
        link.advance(interval, Phase.LIMITS)
        now = self._true_resources(time_s)
        feeder.step_to(study.clock_s(interval - self._delay), study.interval_s)
        self._follow_source()
        flags: list[str] = []
        options = self._options(flags)
        with feeder.hold(options) as held:
            range_pu = feeder.source.voltage_pu()
            if self._boundary:
                range_pu = self._boundary.bus_pu * spec.tap_ratio
            result = self._solve(held, flags)
            published = grid.range_to_publish(result, interval, spec.publish_unverified)
            seed = f"{study.seed}/view/{name}/{interval}"
            setting = Setting(
                feeder, spec, self._boundary, options, published, seed, study.interval_s
            )
            flows, inbox = Flows(setting, held, range_pu, now), Inbox(link, study, name, published)
            baseline = self._publish_range(published, flows, time_s)
            if self._tightest and not {"solve_failed", "source_too_uncertain"} & set(flags):
                self._tightest.consider(result, flows.plant, time_s)

            link.advance(interval, Phase.RESULT)
            flags += inbox.collect(0)
            # The source can only change between two holds.
            is_stale = self._source and self._source.listen()
            first = None if is_stale else flows.solve_first(inbox.dp_kw)

        rows, is_late, committed_kw = [], False, None
        for later_s in study.flow_offsets_s():
            if later_s:
                link.advance(interval, Phase.RESULT, later_s)
                first, flags = None, inbox.collect(later_s)
            is_late |= self._follow_source()
            dp_kw = inbox.dp_kw
            flags += ["late_source_voltage"] * is_late + grid.broken_terms(published, dp_kw)
            outcome = first or flows.solve_later(time_s + later_s, dp_kw)
            flows.keep_reaction(outcome)
            self._publish_flow(outcome, flows, time_s + later_s)
            if committed_kw is None or (dp_kw != committed_kw).any():
                feeder.commit(flows.plant, flows.given_kw(committed_kw := dp_kw), later_s)
            judged = flows.plant, published, baseline, inbox.award, outcome, flags, range_pu
            rows.append(grid.make_row(name, time_s + later_s, *judged))
        row = self._carry_controls(worst_of(rows), rows, flows)
        # The energy follows when the clock moves on.
        feeder.step_to(study.clock_s(interval + 1 - self._delay), study.interval_s)
        each_flow = tuple(each.model_copy(update={"setpoints": {}}) for each in rows)
        return row.model_copy(
            update={
                "energy_kwh": feeder.energy_kwh(),
                "terms": tuple((each.kind, each.text) for each in published.terms),
                "flows": each_flow if study.flow_step_s else (),
            }
        )

    def _carry_controls(self, row: Row, parts: list[Row], flows: Flows) -> Row:
        """Take the controls' last positions into the next interval, and add them to the row."""
        rule, controls = self._spec.solver.controls, flows.controls
        paths = zip(*(nearest_steps(controls, each) for each in flows.positions), strict=True)
        ways = list(zip(controls, paths, strict=True))
        self._feeder.carry([each.position(path[-1]) for each, path in ways])
        rows = tuple(grid.control_row(each, path, rule == "live") for each, path in ways)
        count = row.tap_operations
        if rule == "optimal":
            count = sum(each.operations for each in rows)
        elif rule == "live" and count is not None:
            count = sum(each.tap_operations or 0 for each in parts)
        return row.model_copy(update={"controls": rows, "tap_operations": count})

    def _true_resources(self, time_s: int) -> Resources | None:
        if self._punctual is None:
            return None
        self._punctual.step_to(time_s, self._study.interval_s)
        with self._punctual.hold(self._spec.solver) as plant:
            return plant.point.resources

    def _follow_source(self) -> bool:
        """Give the source the newest voltage that was sent; true if that changed it."""
        if not (self._source and self._source.listen()):
            return False
        self._source.apply()
        return True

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

    def _publish_range(self, published: Range, flows: Flows, time_s: int) -> Flow:
        """Returns the baseline: the flow with the setpoints and no dispatch."""
        link, name, setpoints = self._link, self._spec.name, grid.setpoints_of(published)
        baseline = flows.truth.flow(np.zeros(len(published.resources)), setpoints)
        link.send("dp_plus", published.dp_plus_kw, name)
        link.send("dp_minus", published.dp_minus_kw, name)
        link.send("range", published, name)
        link.send("setpoints", [] if setpoints is None else setpoints.tolist(), name)
        link.send("baseline_load", complex(baseline.load_va), name)
        if self._oedisi:
            self._oedisi.send_topology(flows.nodes, flows.plant.point.network, time_s)
        return baseline

    def _publish_flow(self, outcome: grid.Outcome, flows: Flows, time_s: int) -> None:
        if outcome.flow is None or outcome.load_by_phase_va is None:
            return
        self._link.send("load", complex(outcome.flow.load_va), self._spec.name)
        for label, load_va in zip(LOAD_BY_PHASE, outcome.load_by_phase_va.tolist(), strict=True):
            self._link.send(label, load_va, self._spec.name)
        if self._oedisi:
            self._oedisi.send_voltages(flows.nodes, outcome.flow.volts, time_s)

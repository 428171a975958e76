"""A feeder's side of the iteration with the transmission federate.

The feeder's source stands for the transmission system as a Thevenin equivalent, so the solver
sees what the feeder's own dispatch does to its bus. The iteration finds the voltage behind it.
"""

from collections.abc import Callable

from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Flow
from dss_flexbound.cosim.link import HaltedError, Link
from dss_flexbound.cosim.messages import BoundaryLoad, BusVoltage, Reach
from dss_flexbound.cosim.roles.reach import reach_of
from dss_flexbound.cosim.study import FeederSpec, TransmissionSpec
from dss_flexbound.cosim.transmission.thevenin import voltage_at_load, voltage_behind
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.source_impedance import add_source_impedance


class Boundary:
    """Voltages and impedances are per unit of the transmission bus, on 1 MVA."""

    def __init__(self, link: Link, rules: TransmissionSpec, spec: FeederSpec, feeder: Feeder):
        self._link, self._rules, self._spec, self._feeder = link, rules, spec, feeder
        self._step = 0
        self._impedance = self._own_impedance = self._load_mva = 0j
        self._behind_pu = 1.0
        """At the operating point."""
        self._uncertainty = self._moved = 0.0
        self.bus_pu = 1.0
        """As last agreed."""

    def settle(self) -> float:
        """Agree on the operating point. Returns the source uncertainty that the range must bear."""
        spec, feeder = self._spec, self._feeder
        if self._step == 0:
            self._take_impedance()
        is_first = not self._rules.ignore_source_movement
        while True:
            feeder.set_source_voltage(self._behind_pu * spec.tap_ratio)
            with feeder.hold(spec.solver) as plant:
                load_va = feeder.engine.source_va()
                reach = reach_of(plant, load_va) if is_first else None
            answer = self._ask(self._behind_pu, load_va, reach)
            if answer.agreed:
                self._uncertainty = answer.source_uncertainty
                return answer.source_uncertainty
            self._behind_pu, is_first = self._behind(answer), False

    def follow(self, flow: Callable[[float], Flow]) -> float:
        """Agree on a dispatch, whose `flow` takes a source error. Returns that error."""
        self._moved = 0.0
        while True:
            try:
                load_va: complex | None = flow(self._moved).load_va
            except ConvergenceError:  # The caller meets it again, and the others must go on.
                load_va = None
            answer = self._ask(self._behind_pu * (1 + self._moved), load_va)
            if answer.agreed:
                return self._moved
            self._moved = self._behind(answer) / self._behind_pu - 1

    @property
    def flags(self) -> list[str]:
        """Of the dispatch that was last followed."""
        beyond = abs(self._moved) > self._uncertainty + self._rules.tolerance_pu
        return ["source_beyond_bound"] * (beyond and not self._rules.ignore_source_movement)

    def _take_impedance(self) -> None:
        link, spec = self._link, self._spec
        if (impedance := link.phasor("source_impedance", spec.name)) is None:
            raise HaltedError("No source impedance came from the transmission federate.")
        own = add_source_impedance(self._feeder.engine, impedance * spec.tap_ratio**2)
        self._impedance, self._own_impedance = impedance, own / spec.tap_ratio**2

    def _ask(
        self, behind_pu: float, load_va: complex | None, reach: Reach | None = None
    ) -> BusVoltage:
        """`load_va` is at the source's terminals, beyond the model's own source impedance."""
        link, own, v_pu = self._link, self._own_impedance, None
        if load_va is not None:
            load_mva = load_va / 1e6
            terminal_pu = voltage_at_load(behind_pu, load_mva, self._impedance + own)
            v_pu = voltage_behind(terminal_pu, load_mva, own)
            self._load_mva = load_mva + own * abs(load_mva / terminal_pu) ** 2
        self._step += 1
        assert link.interval is not None
        question = BoundaryLoad(
            interval=link.interval,
            step=self._step,
            p_kw=1e3 * self._load_mva.real,
            q_kvar=1e3 * self._load_mva.imag,
            v_pu=v_pu,
            reach=reach,
        )
        link.send("boundary_load", question, self._spec.name)
        (answer,) = link.await_step(BusVoltage, "bus_voltage", [self._spec.name], self._step)
        self.bus_pu = answer.v_pu
        return answer

    def _behind(self, answer: BusVoltage) -> float:
        return voltage_behind(answer.v_pu, self._load_mva, self._impedance)

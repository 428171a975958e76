"""Devices whose power jumps at `Vminpu` or `Vmaxpu`, and the power flows that cycle there.

Where a jump moves the device's voltage back across the edge, some dispatches have no steady state,
and OpenDSS goes to and fro. The feeder has not collapsed: it has a solution with the device held
on either side, and each watched value is judged by the worse of the two.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import Branches
from dss_flexbound.core.model.plant import Flow
from dss_flexbound.opendss.devices.element import read_devices
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import Layout, branch_pu
from dss_flexbound.opendss.notes import listed

EDGES = ("Vminpu", "Vmaxpu")
_LEAST_JUMP = 1e-5
"""Of the nominal power. A smaller one moves no voltage noticeably."""
_TRANSIENT, _WATCHED = 40, 16
"""Iterations that lead into a cycle, and those that are then read."""
_WIDEST_CYCLE_PU = 0.1
"""Iterates that swing further belong to a collapse."""
_CLEARANCES_PU = (2e-4, 1e-3, 5e-3, 0.02)
"""How far beyond the cycle an edge is put, in turn, until both sides have a solution."""
_FURTHER = 0.05


def jumping(branches: Branches) -> Bools:
    """(branch, lower or upper edge): whether the power jumps there."""
    powers = branches.band_pu[:, :, None] ** np.arange(3)
    steps = np.diff([branches.p_factor, branches.q_factor], axis=2)
    is_step = np.abs((steps * powers).sum(axis=3)).max(axis=0) > _LEAST_JUMP
    return np.asarray(is_step & (branches.band_pu > 0))


class Cycles:
    """Solves the power flows of one engine, also those that cycle at a jump."""

    def __init__(
        self,
        engine: Engine,
        branches: Branches,
        devices: Sequence[str],
        iterate: Callable[[], Complexes],
    ) -> None:
        """`iterate` solves with no control acting. `devices` are the names behind `branches`."""
        self._engine, self._branches = engine, branches
        self._devices, self._iterate = devices, iterate

    def judged(self, solve: Callable[[], Flow], monitored: Monitored, *, acting: bool) -> Flow:
        """What `solve` gives, or where that cycles, the worse of both sides for each value.

        `acting` says that it lets controls act. Raises `ConvergenceError` if they hunt, or if the
        feeder collapses.
        """
        try:
            return solve()
        except ConvergenceError:
            for shift_pu in self._shifts(acting):
                with suppress(ConvergenceError):
                    return _worse([self._side(solve, each) for each in shift_pu], monitored)
            raise

    def cause(self) -> str:
        """Of a failure to converge, if that is a cycle at a jump; and else nothing."""
        for shift_pu in self._shifts(acting=True):
            with suppress(ConvergenceError):
                for each in shift_pu:
                    with self._shifted(each) as edges_pu:
                        self._iterate()
                places = [f"the {key} of {name}" for name, key, _ in edges_pu]
                return (
                    "The operating point has no steady state, though the feeder has not collapsed. "
                    f"The power jumps at {listed(places)}, and takes the voltage back across it. "
                    "Widen the band from Vminpu to Vmaxpu there, or choose another model."
                )
        return ""

    def _shifts(self, acting: bool) -> Iterator[Floats]:
        """(up or down, device, edge): moves of the edges that keep each device on one side."""
        branches, jumps = self._branches, jumping(self._branches)
        if not jumps.any() or (v_pu := self._iterates()) is None:
            return
        low, high = (each[:, None] - branches.band_pu for each in (v_pu.min(0), v_pu.max(0)))
        is_crossed = jumps & (low <= 0) & (high > 0)
        if (high - low).max() > _WIDEST_CYCLE_PU or (acting and not is_crossed.any()):
            return
        # Inverters on a curve can carry a device to and fro, though each power flow converges.
        for clearance in _CLEARANCES_PU:
            branch, edge = np.nonzero(jumps & (low < clearance) & (high > -clearance))
            shift_pu, at = np.zeros((2, len(self._devices), 2)), (branches.device[branch], edge)
            np.maximum.at(shift_pu[0], at, high[branch, edge] + clearance)
            np.minimum.at(shift_pu[1], at, low[branch, edge] - clearance)
            if len(branch):
                yield shift_pu

    def _iterates(self) -> Floats | None:
        """(iteration, branch): the voltages that OpenDSS goes through. None if they run away."""
        engine = self._engine
        own = {name: engine.setting(name) for name in ("Convergence", "MinIterations")}
        try:
            engine.configure(Convergence=1e9, MinIterations=_TRANSIENT)
            self._iterate()
            engine.configure(MinIterations=1)
            return np.array([branch_pu(self._branches, self._iterate()) for _ in range(_WATCHED)])
        except ConvergenceError:
            return None
        finally:
            engine.configure(**own)

    def _side(self, solve: Callable[[], Flow], shift_pu: Floats) -> Flow:
        """Beyond an edge, a device's impedance depends on that edge: extrapolate to no shift."""
        with self._shifted(shift_pu) as edges_pu:
            near = replace(solve(), edges_pu=edges_pu)
        with self._shifted((1 + _FURTHER) * shift_pu):
            far = solve()
        volts = near.volts - (far.volts - near.volts) / _FURTHER
        change_pu = branch_pu(self._branches, volts) - branch_pu(self._branches, near.volts)
        if np.abs(change_pu).max() > np.abs(shift_pu).max():  # Something else stepped in between.
            return near
        values = near.values - (far.values - near.values) / _FURTHER
        return replace(near, values=values, volts=volts)

    @contextmanager
    def _shifted(self, shift_pu: Floats) -> Iterator[tuple[tuple[str, str, float], ...]]:
        branches, edit, edges_pu = self._branches, self._engine.edit, []
        with ExitStack() as undo:
            for device, edge in zip(*np.nonzero(shift_pu), strict=True):
                own_pu = float(branches.band_pu[branches.device == device][0, edge])
                undo.callback(edit, self._devices[device], EDGES[edge], own_pu)
                moved_pu = own_pu + float(shift_pu[device, edge])
                edges_pu.append((self._devices[device], EDGES[edge], moved_pu))
                edit(*edges_pu[-1])
            yield tuple(edges_pu)


def cycle_failure(engine: Engine) -> str:
    """After a solve that did not converge: what to tell the user, if a jump is the cause."""
    with suppress(ConvergenceError):
        engine.solve(controls=False)
        return ""  # It was the controls that did not settle.
    nodes = engine.node_names()
    layout = Layout(nodes, np.ones(len(nodes), dtype=bool), read_devices(engine), ())
    names = [device.name for device in layout.devices]
    return Cycles(engine, layout.branches, names, partial(engine.solve, controls=False)).cause()


def _worse(sides: Sequence[Flow], monitored: Monitored) -> Flow:
    """The side that comes nearer to a limit, with each value from whichever side is worse."""
    values = np.array([each.values for each in sides])
    excess = monitored.excess(values)
    nearer = sides[int(excess[:, monitored.is_promised].max(axis=1).argmax())]
    devices = tuple({edge[0]: None for each in sides for edge in each.edges_pu})
    return replace(nearer, values=np.choose(excess.argmax(axis=0), values), cycling=devices)

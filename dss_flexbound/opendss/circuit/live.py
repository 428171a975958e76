"""Leaving a user's own circuit as it was found."""

from contextlib import ExitStack

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.opendss.circuit.clock import SNAPSHOT
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.engines.engine import Engine

_SAME_PU = 1e-4


class LiveState:
    """What a hold would change beyond the devices that it moves and puts back itself."""

    def __init__(self, engine: Engine, undo: ExitStack) -> None:
        self._engine, self._undo = engine, undo
        self._names: list[str] = []
        self.positions: tuple[ControlPosition, ...] = ()
        """Where the user had taps and capacitors, if their controls have acted since."""
        # Working out the voltage bases also counts as converged, but takes no iteration.
        if engine.setting("Converged") and engine.setting("Iterations"):
            self._names, self._volts = engine.node_names(), engine.volts()
            undo.callback(self._restore_volts)
        self._keep_load_definitions()

    def is_settled(self) -> bool:
        """Whether the controls have had their turn: in a time series, or with no edit since."""
        engine = self._engine
        if not self._names or engine.setting("Mode") != SNAPSHOT:
            return bool(self._names)
        volts = engine.solve(controls=False)
        return np.allclose(volts, self._volts_before(), rtol=_SAME_PU, atol=1e-2)

    def keep_controls(self) -> None:
        """Call this before the controls act on the user's circuit."""
        controls = Controls(self._engine)
        self.positions = controls.remember()
        self._undo.callback(controls.rewind)

    def _restore_volts(self) -> None:
        """Powers are reported from these, and the next step's solve starts there."""
        volts = self._volts_before()
        if len(volts) == len(self._volts) and not np.isnan(volts).any():
            self._engine.set_volts(volts)

    def _volts_before(self) -> Complexes:
        """As the engine numbers its nodes now; NaN for a new one."""
        if (names := self._engine.node_names()) == self._names:
            return self._volts
        by_name = dict(zip(self._names, self._volts.tolist(), strict=True))
        return np.array([by_name.get(name, np.nan) for name in names])

    def _keep_load_definitions(self) -> None:
        """Once its kW is written, a load no longer follows its xfkVA or kWh."""
        engine = self._engine
        loads = np.array(list(engine.elements("Load").values()), dtype=int)

        def read(member: str, at: Ints) -> Floats:
            return np.array(engine.read("Load", at, member), dtype=float)

        for member in ("XfkVA", "kWh"):
            at = loads[read(member, loads) > 0]
            size = read(member, at)
            if member == "XfkVA":
                kw = size * read("AllocationFactor", at) * np.abs(read("PF", at))
            else:
                kw = size * read("CFactor", at) / np.maximum(24 * read("kWhDays", at), 1e-12)
            rules = np.isclose(kw, read("kW", at), rtol=1e-12, atol=0)
            self._undo.callback(engine.write, "Load", at[rules], **{member: size[rules]})

"""Moving loads away from the operating point, and back."""

from collections.abc import Callable

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.opendss.devices.dependence import FIXED_KVAR_MODELS
from dss_flexbound.opendss.devices.element import Device
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import positions


def follow_kw_shapes(engine: Engine, devices: list[Device]) -> Bools:
    """The loads with a `useactual` shape, which overrides any kW that is written."""
    in_kw = engine.shapes_in_kw()
    return np.array(
        [
            bool(in_kw and in_kw & set(engine.properties(load.name, "daily", "yearly", "duty")))
            for load in devices
        ],
        dtype=bool,
    )


class Loads:
    """The loads during one hold. Each moves by a scale on its base kW and kvar."""

    _FIXED = 1

    def __init__(self, engine: Engine, devices: list[Device], drawn_kva: Complexes) -> None:
        self._engine, self._at = engine, positions(devices)
        self._own_kw, self._own_kvar = self._read("kW"), self._read("kvar")
        self._base_kw, self._base_kvar = self._own_kw.copy(), self._own_kvar.copy()
        self._fixed_kvar = np.array([d.model in FIXED_KVAR_MODELS for d in devices], dtype=bool)
        self.p_kw = -_cleaned(drawn_kva.real)
        self.q_kvar = -np.where(self._fixed_kvar, self._own_kvar, _cleaned(drawn_kva.imag))
        self._scale = np.ones(len(devices))
        self._pinned = np.zeros(len(devices), dtype=bool)
        self._own_status: list[int] = []

    def pin(self, chosen: Bools, read_drawn_kva: Callable[[], Complexes]) -> None:
        """Take these loads off their shapes, at their present power."""
        self._pinned = chosen = chosen & (self.p_kw != 0)
        if not chosen.any():
            return
        at = self._at[chosen]
        self._own_status = self._engine.read("Load", at, "Status")
        self._engine.write("Load", at, Status=[self._FIXED] * len(at))
        self._base_kw[chosen], self._base_kvar[chosen] = -self.p_kw[chosen], -self.q_kvar[chosen]
        self._write(chosen, self._base_kw, self._base_kvar)
        # Load growth still multiplies a fixed load.
        growth = read_drawn_kva().real[chosen] / self._base_kw[chosen]
        self._base_kw[chosen] /= growth
        self._base_kvar[chosen] /= np.where(self._fixed_kvar[chosen], 1.0, growth)
        self._write(chosen, self._base_kw, self._base_kvar)

    def move(self, dp_kw: Floats) -> None:
        """A load keeps its ratio of kvar to kW, so past zero both change their sign."""
        scale = 1 + dp_kw / np.where(self.p_kw != 0, self.p_kw, np.inf)
        changed = scale != self._scale
        kw, kvar = self._base_kw * scale, self._base_kvar * scale
        # Writing kW keeps the power factor, but gets the sign of a negative load's kvar wrong.
        # Writing both spoils the power factor there, so a load that comes back needs both again.
        simple = (self._base_kw > 0) & (scale >= 0)
        self._write(changed & (~simple | (self._scale <= 0)), kw, kvar)
        self._engine.write("Load", self._at[changed & simple], kW=kw[changed & simple])
        self._scale = scale

    def restore(self) -> None:
        self.move(np.zeros_like(self.p_kw))
        self._write(self._pinned, self._own_kw, self._own_kvar)
        self._engine.write("Load", self._at[self._pinned], Status=self._own_status)

    def _read(self, member: str) -> Floats:
        return np.array(self._engine.read("Load", self._at, member), dtype=float)

    def _write(self, chosen: Bools, kw: Floats, kvar: Floats) -> None:
        self._engine.write("Load", self._at[chosen], kW=kw[chosen], kvar=kvar[chosen])


def _cleaned(values: Floats) -> Floats:
    """Without the rounding noise of the way through an admittance: 24, not 23.999999999999996."""
    return np.array([float(f"{value:.13g}") for value in values.tolist()])

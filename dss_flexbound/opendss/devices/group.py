"""What every class of device must say about itself. Power is counted as injection."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.curves import OwnCurves
from dss_flexbound.core.model.resources import Driver, Inverters, Resources
from dss_flexbound.core.model.uncertainty import Extremes
from dss_flexbound.core.modes import MODES, Mode, StandardMode
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.resource_rows import VEHICLE_COLUMNS, ResourceRow
from dss_flexbound.opendss.devices.dependence import VOLTAGE_SOURCE, Dependence, source_dependence
from dss_flexbound.opendss.devices.own_setting import pf_max_kvar
from dss_flexbound.opendss.devices.vehicle import Chargers
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import listed
from dss_flexbound.opendss.syntax import Settings

OWN = np.inf
"""In place of a written value: the model's own setting."""


@dataclass(frozen=True)
class Hold:
    """What device groups are told of the circuit during one hold.

    A hold is the time for which `Feeder.hold` keeps the circuit at one solved operating point, with
    its clock stopped, while dispatches are tried. When it ends, all that was written is put back.
    Arrays have an entry for each resource of the feeder.
    """

    engine: Engine
    options: Options
    duration_s: float
    """How long a device must be able to keep up a dispatched power."""
    chargers: Chargers
    inverter_controls: Sequence[str]
    """The names of the model's own inverter controls, such as an InvControl."""
    governs: Callable[[list[str]], Bools]
    """For each of the named elements, whether one of those controls commands it."""
    own_curves: Mapping[str, OwnCurves | str]
    """Of the PV systems that they command: their curves, or what keeps us from following them."""
    takes_part: Bools
    modes: tuple[Mode, ...]
    drawn_kva: Complexes
    """The nominal power that each resource draws; `read_drawn_kva` reads it again."""
    read_drawn_kva: Callable[[], Complexes]
    cache: dict[str, Any]
    """For what a class reads once, because time does not change it."""


@dataclass(frozen=True)
class Flexibility:
    """What one group offers to a solver."""

    resources: Resources
    inverters: Inverters | None = None
    notes: Sequence[str] = ()
    extremes: Extremes | None = None
    """None if no error affects the group."""
    reach_kw: Floats = field(default_factory=lambda: np.full((2, 1), np.inf))
    """How far up and down dispatch and error together can move each device."""


class DeviceGroup(ABC):
    """The resources of one OpenDSS class during one hold. Class methods need no hold."""

    kind: ClassVar[str]
    """The name of the class in OpenDSS."""
    driver: ClassVar[Driver] = ""
    """What changes its power between dispatches, and so which forecast error a run gives it."""
    left_out_note: ClassVar[str] = ""
    unfit_note: ClassVar[str] = ""
    only_injects: ClassVar[str] = ""
    """What messages call such a device, if its power cannot be negative."""
    dependence_keys: ClassVar[tuple[str, ...]] = ("limitcurrent", "balanced")
    """The numbers that `dependence` gets as `own`. All that it reads must be in the fingerprint."""

    p_kw: Floats
    q_kvar: Floats
    p_min_kw: Floats
    p_max_kw: Floats
    """The range where the resource table gives none."""
    curtailed_kw = 0.0
    """The output that the reactive reserve took away."""

    def __init__(self, hold: Hold, positions: dict[str, int], span: slice) -> None:
        """`positions` are the engine's, by name. `span` is the group's part of the resources."""
        self._hold, self._engine, self.span = hold, hold.engine, span
        self.names, self._at = list(positions), np.array(list(positions.values()), dtype=int)
        self.notes: list[str] = []

    @classmethod
    def dependence(
        cls,
        engine: Engine,
        name: str,
        model: int,
        band_pu: tuple[float, float],
        single_delta: bool,
        own: list[float],
    ) -> tuple[Dependence, bool]:
        """How the element's power depends on its voltage, and whether that is exact."""
        if forms_grid(engine, name):
            return VOLTAGE_SOURCE, False
        limited, balanced = map(bool, own)
        dependence = source_dependence(
            band_pu, impedance=model == 2, limit_current=limited, single_delta=single_delta
        )
        return dependence, model in (1, 2) and not balanced

    @classmethod
    def completed(cls, engine: Engine, options: Options) -> Options:
        """The options, with a row in their table for each element that they name elsewhere."""
        return options

    @classmethod
    def left_out(cls, engine: Engine, options: Options) -> list[str]:
        """The elements that are not to be resources."""
        return []

    @classmethod
    def is_unfit(cls, engine: Engine, name: str, governed: bool) -> bool:
        """Whether the element cannot be held at a given power, for the reason in `unfit_note`."""
        return False

    @classmethod
    def tolerates_wrong_kv(cls, takes_part: bool) -> bool:
        """Whether an element rated for another voltage is held still, and not refused."""
        return not takes_part

    @classmethod
    def row_faults(cls, row: ResourceRow, injects: bool) -> Iterator[str]:
        """What the resource table may not say of this class."""
        if row.has_vehicle_cells:
            yield f"only a Load can be a vehicle; leave {', '.join(VEHICLE_COLUMNS)} empty"
        if (device := cls.only_injects) and any(kw < 0 for kw in row.bounds_kw):
            yield f"power is counted as injection, so the bounds of {device} cannot be negative"

    @classmethod
    @abstractmethod
    def exporter(cls, engine: Engine) -> Callable[[str], Settings]:
        """A function from an element's name to the properties that give it its present power.

        Exported scripts write those that a dispatch has changed. Call this before the hold, so that
        it can note the model's own settings.
        """

    @classmethod
    def exported_setpoint(cls, engine: Engine, name: str, settings: Settings) -> Settings:
        """What to write so that the element has the `pf` or `kvar` that the last flow gave it."""
        return settings

    def prepare(self) -> bool:
        """Bring the devices to their operating point. True means that it must be solved again."""
        return False

    def read_output(self) -> None:  # noqa: B027
        """Take the state that was solved again as the operating point."""

    def limits_kw(self) -> Floats:
        """The lowest and highest bounds that a table may set; NaN where a device cannot move."""
        return np.array([self.p_min_kw, self.p_max_kw])

    def deliverable_kw(self, duration_s: float) -> Floats:
        """(2, devices): the lowest and highest power that each can hold so long, offered or not."""
        limits_kw = self.limits_kw()
        return np.where(np.isnan(limits_kw), self.p_kw, limits_kw)

    @abstractmethod
    def flexibility(self, resources: Resources, takes_part: Bools, options: Options) -> Flexibility:
        """`resources` are the group's own, with the table's bounds, which this may narrow."""

    @abstractmethod
    def move(self, dp_kw: Floats, error_kw: Floats, *, own_settings: Bools | bool) -> Floats:
        """Set the active powers to the operating point plus dispatch and error, and return them.

        An inverter on its `own_settings` that is not moved is left as it is.
        """

    @abstractmethod
    def restore(self) -> None:
        """Put back all that the group has written."""

    def _read(self, member: str) -> Floats:
        return np.array(self._engine.read(self.kind, self._at, member), dtype=float)

    def _numbers(self, *keys: str) -> Floats:
        """A row for each property. Unlike `_read`, this goes through text, which may round."""
        return np.array([self._engine.properties(name, *keys) for name in self.names], float).T

    def _write(self, chosen: Bools, **columns: Floats) -> None:
        """Each column has an entry for every device, and only the chosen ones are written."""
        values = {member: column[chosen] for member, column in columns.items()}
        self._engine.write(self.kind, self._at[chosen], **values)


class InverterGroup(DeviceGroup):
    """Devices that also take a reactive setpoint."""

    kva: Floats
    rated_kw: Floats
    inject_max_kvar: Floats
    absorb_max_kvar: Floats
    obeys_limits: ClassVar[bool] = True
    """Whether OpenDSS holds the element to its kVA and its kvar limits."""
    any_stopped = False
    """Whether the last move switched an inverter off, so that it may not deliver its kvar."""
    any_commanded = False
    """Whether an inverter control of the model sets the active power of any."""

    @abstractmethod
    def set_reactive(self, q_kvar: Floats | float = OWN, pf: Floats | float = np.nan) -> None:
        """Write `pf`, or where that is NaN `q_kvar`. `OWN` returns to the model's own setting."""

    @abstractmethod
    def delivered_kvar(self) -> Floats: ...

    def hold_down(self, p_kw: Floats) -> None:
        """Give this power in place of that of the last move, except where it is NaN."""
        assert np.isnan(p_kw).all(), "only a class that follows curves loses power to them"

    def rest_at(self, p_kw: Floats) -> None:
        """The same for good."""
        self.hold_down(p_kw)

    def read_powers(self) -> None:
        """Take what the inverters give now as the operating point."""

    def forget_kvar(self) -> None:
        """Called when the model's controls have written values of their own."""

    def _on_standard(self, options: Options) -> Bools:
        """Which are to follow a standard's curves, be the setpoints the model's or not."""
        modes = options.standard_modes
        return self._hold.takes_part[self.span] & np.isin(self._hold.modes[self.span], modes)

    def _inverters(self, options: Options, own: Bools, is_q: Bools, setpoints: Floats) -> Inverters:
        """Those marked `own` are fixed at `setpoints`: kvar where `is_q`, and else kvar per kW."""
        modes = np.where(own, np.where(is_q, "q", "pf"), np.array(self._hold.modes[self.span], str))
        others = {"unity": 0.0, "model": StandardMode.neutral}.get(options.setpoints, np.nan)
        limits_kvar = np.array([self.inject_max_kvar, self.absorb_max_kvar])
        by_pf = [name for name, mode in MODES.items() if "pf" in mode.opendss_settings(0.0)]
        is_pf = self.obeys_limits & np.isin(modes, by_pf)
        inject_kvar, absorb_kvar = np.where(is_pf, pf_max_kvar(*limits_kvar), limits_kvar)
        return Inverters(
            index=np.arange(self.span.start, self.span.stop),
            modes=tuple(modes.tolist()),
            kva=self.kva,
            inject_max_kvar=inject_kvar,
            absorb_max_kvar=absorb_kvar,
            fixed_setpoints=np.where(own, setpoints, others),
            sun_error_kw=np.zeros(len(self.names)),
            keeps_setting=own & self.obeys_limits,
            rated_kw=tuple(np.minimum(self.rated_kw, self.kva).tolist()),
        )

    def _injected_per_drawn(self) -> Floats:
        """The engine divides a delta's admittance by 3 even where it has a single phase."""
        wiring = [self._engine.properties(name, "conn", "phases") for name in self.names]
        return np.array([-3.0 if each == ["delta", "1"] else -1.0 for each in wiring])

    def _refuse_bases(self, is_off: Bools) -> None:
        """Storage and generators whose voltage base the engine has left √3 off their kV."""
        if names := [self.names[k] for k in np.flatnonzero(is_off)]:
            raise InputError(
                f"OpenDSS takes another voltage than kV for {listed(names)}, and so gives another "
                "power than is asked. It does not work that out again when `phases` changes. "
                "Write `kV` after `phases`."
            )

    @contextmanager
    def _limits_lifted(self, limits_kvar: Floats, pf_priority: Bools) -> Iterator[None]:
        """Raise `kvarMax` and `kvarMaxAbs` to the kVA, where they hide what a setting asks for.

        With just one at zero, the faintest power under a `pf` draws all of the other. With
        `PFPriority`, the kvar asked beyond a limit scale the active power.
        """
        hidden = (limits_kvar == 0).sum(axis=0) == 1
        hidden |= pf_priority & (limits_kvar.min(axis=0) < self.kva)

        def write(kvar: Floats) -> None:
            for k in np.flatnonzero(hidden):
                for key, value in zip(("kvarMax", "kvarMaxAbs"), kvar[:, k].tolist(), strict=True):
                    self._engine.edit(self.names[k], key, value)

        write(np.array([self.kva, self.kva]))
        try:
            yield
        finally:
            write(limits_kvar)


def forms_grid(engine: Engine, name: str) -> bool:
    """Whether PV or storage is a voltage source, whose power follows from the network."""
    return engine.properties(name, "ControlMode")[0].upper() == "GFM"

"""Loads, and the vehicles among them: their range, their errors, and how to set their power."""

from collections.abc import Callable, Iterator

import numpy as np

from dss_flexbound.core.arrays import Bools, Floats
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.model.uncertainty import Extremes
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.resource_rows import ResourceRow
from dss_flexbound.opendss.devices.dependence import FIXED_KVAR_MODELS, Dependence, load_dependence
from dss_flexbound.opendss.devices.group import DeviceGroup, Flexibility, Hold
from dss_flexbound.opendss.devices.vehicle import FIXED
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.syntax import Settings, numbers

_ZIP_CUTOFF_OF_CONCERN_PU = 0.85
_OUT_OF_REACH = "Charging at full power, which will not meet the need by departure"


class Loads(DeviceGroup):
    """Each moves by a scale on its base kW and kvar. A vehicle is moved by its charger."""

    kind, driver = "Load", "load"
    dependence_keys = ("vlowpu",)

    def __init__(self, hold: Hold, positions: dict[str, int], span: slice) -> None:
        super().__init__(hold, positions, span)
        drawn_kva, chargers = hold.drawn_kva[span], hold.chargers
        self._own_kw, self._own_kvar = self._read("kW"), self._read("kvar")
        self._base_kw, self._base_kvar = self._own_kw.copy(), self._own_kvar.copy()
        hold.cache[self.kind] = hold.cache.get(self.kind) or self._read_models(positions)
        self._fixed_kvar, self._kw_shaped = hold.cache[self.kind]
        self.p_kw = -_cleaned(drawn_kva.real)
        self.q_kvar = -np.where(self._fixed_kvar, self._own_kvar, _cleaned(drawn_kva.imag))
        room_kw = hold.options.load_flex * np.abs(self.p_kw)
        self.p_min_kw, self.p_max_kw = self.p_kw - room_kw, self.p_kw + room_kw
        self._scale: Floats = np.ones(len(positions))
        self._pinned = np.zeros(len(positions), dtype=bool)
        self._own_status: list[int] = []
        # A vehicle on a dead bus has a charger, but is not among these loads.
        _, at, which = np.intersect1d(self._at, chargers.at, return_indices=True)
        self._vehicles, self._chargers = at, which
        self._is_plain = ~np.isin(self._at, chargers.at)
        self.p_kw[at] = chargers.p_kw[which]
        self.p_min_kw[at], self.p_max_kw[at] = chargers.p_min_kw[which], chargers.p_max_kw[which]
        self.notes = note(_OUT_OF_REACH, chargers.out_of_reach)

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
        zipv: tuple[float, ...] = ()
        cvr, exact = (1.0, 2.0), True
        if model == 4:
            watts, kvars, curve = engine.properties(name, "cvrwatts", "cvrvars", "cvrcurve")
            cvr, exact = (float(watts), float(kvars)), not curve
        elif model == 8:
            zipv = tuple(numbers(*engine.properties(name, "zipv")))
            exact = zipv[6] < _ZIP_CUTOFF_OF_CONCERN_PU
        (v_low_pu,) = own
        return load_dependence(model, band_pu, v_low_pu, cvr, zipv), exact

    @classmethod
    def tolerates_wrong_kv(cls, takes_part: bool) -> bool:
        """Large models often have a few such loads."""
        return True

    @classmethod
    def row_faults(cls, row: ResourceRow, injects: bool) -> Iterator[str]:
        if row.has_vehicle_cells and not row.is_vehicle and not row.faults:
            yield "a vehicle needs all of arrival, departure and energy_kwh"
        if row.mode:
            yield "a load has no mode; leave the cell empty"
        # Bounds that cross zero are those of a site that can export. Without a negative one, they
        # are more likely the power that it draws.
        bounds_kw = row.bounds_kw
        if not (injects or row.discharge_kw) and bounds_kw and min(bounds_kw) >= 0 < max(bounds_kw):
            yield (
                "power is counted as injection, so the bounds of a load are negative: "
                "one that draws 80 to 120 kW has p_min_kw -120 and p_max_kw -80; "
                "for one that can export, give a p_min_kw below 0 too"
            )

    @classmethod
    def exporter(cls, engine: Engine) -> Callable[[str], Settings]:
        def settings(name: str) -> Settings:
            kw, kvar, status = engine.properties(name, "kW", "kvar", "status")
            return {"kW": float(kw), "kvar": float(kvar), "status": status}

        return settings

    def prepare(self) -> bool:
        chargers = self._hold.chargers
        grown = bool(chargers.names) and int(self._engine.command("get year")) != 0
        if grown:  # Load growth multiplies even a fixed load, so see what it makes of 1 kW.
            chargers.move(-1.0 - chargers.p_kw)
            chargers.growth[self._chargers] = self._drawn_kw()[self._vehicles]
            chargers.move(np.zeros_like(chargers.p_kw))
        self._pin(self._kw_shaped & self._is_plain)
        return grown

    def limits_kw(self) -> Floats:
        """A table may give a load any bounds, unless it draws nothing and has no power factor."""
        free_kw = np.outer([-1, 1], np.where(self.p_kw != 0, np.inf, np.nan))
        return np.where(self._is_plain, free_kw, super().limits_kw())

    def deliverable_kw(self, duration_s: float) -> Floats:
        """A load sheds at most all that it draws."""
        powers_kw, chargers = super().deliverable_kw(duration_s), self._hold.chargers
        powers_kw[1, self.p_kw < 0] = 0.0
        powers_kw[:, self._vehicles] = chargers.deliverable_kw(duration_s)[:, self._chargers]
        return powers_kw

    def flexibility(self, resources: Resources, takes_part: Bools, options: Options) -> Flexibility:
        """No error makes a load export that cannot."""
        p_kw, bound_kw = self.p_kw, options.load_uncertainty * np.abs(self.p_kw)
        up_kw = np.where((p_kw < 0) & (resources.p_max_kw <= 0), -p_kw, np.inf)
        extremes = Extremes.linear(np.outer([1, -1], bound_kw), bound_kw)
        return Flexibility(resources, extremes=extremes, reach_kw=np.array([up_kw, p_kw + np.inf]))

    def move(self, dp_kw: Floats, error_kw: Floats, *, own_settings: Bools | bool) -> Floats:
        total_kw, chargers = dp_kw + error_kw, self._hold.chargers
        if chargers.names:
            of_chargers_kw = np.zeros_like(chargers.p_kw)
            of_chargers_kw[self._chargers] = total_kw[self._vehicles]
            chargers.move(of_chargers_kw)
        self._rescale(1 + total_kw * self._is_plain / np.where(self.p_kw != 0, self.p_kw, np.inf))
        return self.p_kw + total_kw

    def restore(self) -> None:
        self._rescale(np.ones_like(self.p_kw))
        self._write(self._pinned, kW=self._own_kw, kvar=self._own_kvar)
        self._engine.write("Load", self._at[self._pinned], Status=self._own_status)

    def _read_models(self, positions: dict[str, int]) -> tuple[Bools, Bools]:
        """Which loads have a fixed kvar, and which a `useactual` shape that overrides their kW."""
        read, in_kw = self._engine.properties, self._engine.shapes_in_kw()
        fixed = np.isin(self._engine.numbers(self.kind, positions, "model")[0], FIXED_KVAR_MODELS)
        shaped = [bool(in_kw and in_kw & {*read(n, "daily", "yearly", "duty")}) for n in self.names]
        return fixed, np.array(shaped)

    def _drawn_kw(self) -> Floats:
        return self._hold.read_drawn_kva().real[self.span]

    def _pin(self, chosen: Bools) -> None:
        """Take these loads off their shapes, at their present power."""
        self._pinned = chosen = chosen & (self.p_kw != 0)
        if not chosen.any():
            return
        at = self._at[chosen]
        self._own_status = self._engine.read("Load", at, "Status")
        self._engine.write("Load", at, Status=[FIXED] * len(at))
        self._base_kw[chosen], self._base_kvar[chosen] = -self.p_kw[chosen], -self.q_kvar[chosen]
        self._write(chosen, kW=self._base_kw, kvar=self._base_kvar)
        # Load growth still multiplies a fixed load.
        growth = self._drawn_kw()[chosen] / self._base_kw[chosen]
        self._base_kw[chosen] /= growth
        self._base_kvar[chosen] /= np.where(self._fixed_kvar[chosen], 1.0, growth)
        self._write(chosen, kW=self._base_kw, kvar=self._base_kvar)

    def _rescale(self, scale: Floats) -> None:
        """A load keeps its ratio of kvar to kW, so past zero both change their sign."""
        changed = scale != self._scale
        kw, kvar = self._base_kw * scale, self._base_kvar * scale
        # Writing kW keeps the power factor, but gets the sign of a negative load's kvar wrong.
        # Writing both spoils the power factor there, so a load that comes back needs both again.
        simple = (self._base_kw > 0) & (scale >= 0)
        self._write(changed & (~simple | (self._scale <= 0)), kW=kw, kvar=kvar)
        self._write(changed & simple, kW=kw)
        self._scale = scale


def _cleaned(values: Floats) -> Floats:
    """Without the rounding noise of the way through an admittance: 24, not 23.999999999999996."""
    return np.array([float(f"{value:.13g}") for value in values.tolist()])

"""Generators: they take part if `--generators` or a row of the resource table names them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.energy import HOUR_S
from dss_flexbound.core.model.resources import Resources
from dss_flexbound.core.modes import MODES
from dss_flexbound.core.modes.pf import power_factor
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.resource_rows import ResourceRow, RowFinder, names_generator
from dss_flexbound.opendss.devices.dependence import Dependence, source_dependence
from dss_flexbound.opendss.devices.group import OWN, Flexibility, Hold, InverterGroup
from dss_flexbound.opendss.devices.own_setting import kvar_per_kw, most_kw_as_set
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import listed, note_where
from dss_flexbound.opendss.syntax import Settings, edit_command, is_yes

_KIND = "Generator"
_MOVABLE_MODELS = (1, 2, 7)
_PROBE_KW = 1000.0
_LEAST_GAIN = 1e-6
_DEFAULT_KVA_PER_KW = 1.2
_STUCK = (
    "Not moved, because a shape in kW, a multiplier of zero or its dispatch mode sets its power"
)
_NO_SPARE = "Kept at its own power factor, because the model gives it no kVA above its highest kW"
_NO_CURVE = "In pf mode, because no InvControl can make a Generator follow a curve"
_NO_FUEL = "Gives nothing, because it has run out of fuel"
_LOW_FUEL = "Cut back to the power that its fuel can hold for the duration"
_NO_SUN = "The sun's uncertainty does not apply to generators"


class Generators(InverterGroup):
    """Each ranges from zero to its present kW, or as far as the table and its kVA allow.

    OpenDSS multiplies the kW and kvar that are written by `genmult` and the shape. Those gains are
    measured once in each hold, and divided out.
    """

    kind, driver, only_injects = _KIND, "schedule", "a generator"
    dependence_keys, obeys_limits = (), False
    left_out_note = (
        "Left as in the model; --generators or a row of the resource table includes them"
    )
    unfit_note = (
        "Left as in the model, because only models 1, 2 and 7 with kW ≥ 0 can be dispatched"
    )

    def __init__(self, hold: Hold, positions: dict[str, int], span: slice) -> None:
        super().__init__(hold, positions, span)
        self._own_kw, self._own_kvar, self._own_pf = self._numbers("kW", "kvar", "pf")
        self.kva, self._max_kvar, self._min_kvar = self._numbers("kVA", "maxkvar", "minkvar")
        self._per_drawn = self._injected_per_drawn()
        own_kva = self._injected_kva(hold.drawn_kva)
        self._fuel_kwh = _fuel(self._engine, self.names)[1]
        # Only its currents show that the engine has stopped one; its nominal power stays.
        self._dry = np.isfinite(self._fuel_kwh) & (own_kva != 0)
        for k in np.flatnonzero(self._dry):
            drawn_kva = self._engine.drawn_kva(self.names[k])
            self._dry[k] = abs(drawn_kva) < _LEAST_GAIN * abs(own_kva[k])
        self._fuel_kwh[self._dry] = 0.0
        self.rated_kw = self.kva
        self.p_kw, self.q_kvar = own_kva.real, own_kva.imag
        self._gamma = self.q_kvar / np.where(self.p_kw > 0, self.p_kw, np.inf)
        self._idle_kvar = self.q_kvar * (self.p_kw <= 0)
        self._kw, self._written_kva = self.p_kw, own_kva
        self._kvar: Floats | float = OWN
        self._refuse_bases(np.array([*map(self._breaks_its_law, range(len(self.names)))]))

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
        # Unlike an inverter's, a generator's current limit is right for a delta of one phase.
        single_delta = single_delta and model != 7
        dependence = source_dependence(
            band_pu, impedance=model == 2, limit_current=model == 7, single_delta=single_delta
        )
        return dependence, model in (1, 2)

    @classmethod
    def completed(cls, engine: Engine, options: Options) -> Options:
        """A generator's own row overrules a pattern."""
        names = list(engine.elements(_KIND))
        for pattern in options.generators:
            if not any(names_generator([pattern], name) for name in names):
                found = f"It has {listed(names)}" if names else "It has none; leave the option out"
                raise InputError(
                    f"--generators {pattern!r} matches no enabled Generator of the feeder. {found}."
                )
        if options.resources is None:
            return options
        rows = _rows(engine, options)
        named = [name for name in names if names_generator(options.generators, name)]
        added = [ResourceRow(name=name) for name in named if name not in rows]
        return options.model_copy(update={"resources": (*options.resources, *added)})

    @classmethod
    def left_out(cls, engine: Engine, options: Options) -> list[str]:
        names = engine.elements(_KIND)
        if options.resources is None:
            return [name for name in names if not names_generator(options.generators, name)]
        rows = _rows(engine, options)
        return [name for name in names if not (name in rows and rows[name].takes_part)]

    @classmethod
    def is_unfit(cls, engine: Engine, name: str, governed: bool) -> bool:
        model, kw = engine.properties(name, "model", "kW")
        return int(model) not in _MOVABLE_MODELS or float(kw) < 0

    @classmethod
    def tolerates_wrong_kv(cls, takes_part: bool) -> bool:
        return False

    @classmethod
    def exporter(cls, engine: Engine) -> Callable[[str], Settings]:
        return lambda name: {key: float(*engine.properties(name, key)) for key in ("kW", "kvar")}

    @classmethod
    def exported_setpoint(cls, engine: Engine, name: str, settings: Settings) -> Settings:
        """What the last flow wrote has the gains divided out, as the setpoint has not."""
        kw, kvar, pf = map(float, engine.properties(name, "kW", "kvar", "pf"))
        if "pf" not in settings:
            return {"kvar": kvar}
        return {"pf": power_factor(kvar / kw) if kw > _LEAST_GAIN else pf or 1}

    def prepare(self) -> bool:
        (one, kva_at_one), (two, kva_at_two) = self._probe(_PROBE_KW), self._probe(2 * _PROBE_KW)
        gain = (two - one) / _PROBE_KW
        # One at rest shows a wrong base only as a gain of 3 that no multiplier explains.
        per_multiplier = gain.real / (float(self._engine.command("get genmult")) or math.inf)
        self._refuse_bases((self.p_kw == 0) & np.isclose(per_multiplier, 3, rtol=1e-4))
        self._movable = gain.real > _LEAST_GAIN
        has_kvar = self._movable & (np.abs(gain.imag) > _LEAST_GAIN)
        self._kw_gain = np.where(self._movable, gain.real, np.inf)
        self._kvar_gain = np.where(has_kvar, gain.imag, np.inf)
        # As text, EPRI's engine gives only six digits.
        self._own_kw = np.where(self._movable, self.p_kw / self._kw_gain, self._own_kw)
        self._own_kvar = np.where(has_kvar, self.q_kvar / self._kvar_gain, self._own_kvar)
        # One that stands at 0 kW takes up its power factor when it starts.
        self._starts = self._movable & (self.p_kw == 0) & (self.q_kvar == 0)
        gamma = np.array([*map(kvar_per_kw, self._own_pf)]) * gain.imag / self._kw_gain
        self._gamma = np.where(self._starts, gamma, self._gamma)
        # The engine stops one with an empty tank at its next step, so both powers are set to 0.
        self._empty = self._dry | (self._movable & (self._fuel_kwh == 0))
        self._gamma, self._idle_kvar = np.multiply([self._gamma, self._idle_kvar], ~self._empty)
        self.restore()
        self.notes = note_where(_STUCK, self.names, ~self._movable & ~self._empty, "left_out")
        self.notes += note_where(_NO_FUEL, self.names, self._empty, "left_out")

        # Unless the model gives them, kVA follows kW, and the kvar limits are twice the kvar.
        self._rated = has_kvar & (kva_at_one == kva_at_two)
        self.inject_max_kvar, self.absorb_max_kvar = (
            np.where(np.isclose(kvar, 2 * self._own_kvar, rtol=1e-4), self.kva, kvar.clip(0))
            for kvar in (self._max_kvar, -self._min_kvar)
        )
        reserve = self._hold.options.reactive_reserve
        self._most_kw = np.where(self._rated, self.kva * math.sqrt(1 - reserve**2), np.inf)
        kept_kw = np.minimum(self.p_kw, self._most_kw) if reserve else self.p_kw
        self.curtailed_kw = float((self.p_kw - kept_kw).sum())
        fuel_kw = np.where(self._movable | self._dry, self._fuel_kw(self._hold.duration_s), np.inf)
        short = self._empty | (fuel_kw < kept_kw * (1 - 1e-9))
        self.notes += note_where(_LOW_FUEL, self.names, short & ~self._empty, "setpoints")
        self._most_kw = np.minimum(self._most_kw, fuel_kw)
        kept_kw = np.where(short, fuel_kw, kept_kw)
        self.p_kw, self.q_kvar = kept_kw, self._idle_kvar + self._gamma * kept_kw
        self.p_min_kw, self.p_max_kw = np.where(self._movable, 0.0, kept_kw), kept_kw
        self.move(0 * kept_kw, 0 * kept_kw, own_settings=True)
        return self.curtailed_kw > 0 or bool(short.any())

    def limits_kw(self) -> Floats:
        return np.where(self._movable, [self.p_min_kw, self._most_kw.clip(self.p_kw)], np.nan)

    def deliverable_kw(self, duration_s: float) -> Floats:
        return super().deliverable_kw(duration_s).clip(max=self._fuel_kw(duration_s))

    def flexibility(self, resources: Resources, takes_part: Bools, options: Options) -> Flexibility:
        """One without kVA to spare keeps its power factor, and moves only as far as that fits."""
        spare = self._rated & (self.kva > resources.p_max_kw * (1 + 1e-9))
        no_spare = self._movable & ~spare & (options.setpoints == "optimal")
        own = ~self._movable | self._empty | no_spare | (options.setpoints == "model")
        is_q = ~self._movable | ((self.p_kw <= 0) & ~self._starts)
        setpoints = np.where(is_q, self.q_kvar, self._gamma)
        most_kw = most_kw_as_set(setpoints, is_q, self.kva, self.kva).clip(self.p_kw)
        high_kw = np.minimum(resources.p_max_kw, np.where(own & self._rated, most_kw, np.inf))

        inverters = self._inverters(options, own, is_q, setpoints)
        curved = [MODES[mode].curve(options) is not None for mode in inverters.modes]
        # OpenDSS holds no generator to its kVA, so these ratings must not cut an own setting.
        own_kvar = np.abs(self._idle_kvar + self._gamma * high_kw) * own
        kva = np.where(self._rated, self.kva, np.maximum(_DEFAULT_KVA_PER_KW * high_kw, 1.0))
        inverters = replace(
            inverters,
            modes=tuple("pf" if c else m for m, c in zip(inverters.modes, curved, strict=True)),
            kva=np.maximum(kva, np.hypot(high_kw, own_kvar)),
            inject_max_kvar=np.maximum(self.inject_max_kvar, own_kvar),
            absorb_max_kvar=np.maximum(self.absorb_max_kvar, own_kvar),
        )
        notes = [
            *note_where(_NO_SPARE, self.names, no_spare, "setpoints"),
            *note_where(_NO_CURVE, self.names, curved),
            *note_where(
                _NO_SUN, self.names, takes_part & bool(options.sun_uncertainty), "uncertainty"
            ),
        ]
        return Flexibility(replace(resources, p_max_kw=high_kw), inverters, notes)

    def move(self, dp_kw: Floats, error_kw: Floats, *, own_settings: Bools | bool) -> Floats:
        self._kw = np.where(self._movable, (self.p_kw + dp_kw + error_kw).clip(0), self.p_kw)
        self.set_reactive(np.where(own_settings, OWN, self._kvar))
        return self._kw

    def set_reactive(self, q_kvar: Floats | float = OWN, pf: Floats | float = np.nan) -> None:
        """Writing kW rescales the kvar, so the two are always written together.

        OpenDSS applies no limit to either, so a `pf` is no more than the kvar that it stands for.
        """
        given = np.isfinite(q_kvar) & np.isfinite(self._kvar_gain)
        kva = self._kw + 1j * np.where(given, q_kvar, self._idle_kvar + self._gamma * self._kw)
        changed = self._movable & (kva != self._written_kva)
        self._write(changed, kW=kva.real / self._kw_gain, kvar=kva.imag / self._kvar_gain)
        # At 0 kW the kvar says nothing of the power factor that an export must write.
        for k in np.flatnonzero(given & ~np.isnan(pf) & (self._kw / self._kw_gain <= _LEAST_GAIN)):
            gamma = kvar_per_kw(np.broadcast_to(pf, kva.shape)[k]) / self._kvar_gain[k]
            self._engine.edit(self.names[k], "pf", power_factor(float(gamma * self._kw_gain[k])))
        self._kvar, self._written_kva = q_kvar, kva

    def delivered_kvar(self) -> Floats:
        return self._written_kva.imag

    def restore(self) -> None:
        """Writing kvar resets the kvar limits, and at 0 kW it loses the power factor."""
        for k, name in enumerate(self.names):
            own: Settings = {"pf": 1, "kW": self._own_kw[k], "kvar": self._own_kvar[k]}
            if abs(self._own_kw[k]) < _LEAST_GAIN and not self._own_kvar[k]:
                own = {"kvar": 0, "pf": self._own_pf[k] or 1, "kW": 0}
            self._engine.command(edit_command(name, own))
            for key, kvar in (("maxkvar", self._max_kvar[k]), ("minkvar", self._min_kvar[k])):
                if not math.isclose(float(*self._engine.properties(name, key)), kvar, rel_tol=1e-5):
                    self._engine.edit(name, key, kvar)

    def _fuel_kw(self, duration_s: float) -> Floats:
        return self._fuel_kwh * HOUR_S / duration_s

    def _probe(self, kw: float) -> tuple[Complexes, Floats]:
        """The nominal injection and the kVA rating with this figure written as kW and as kvar."""
        settings: Settings = {"pf": 1, "kW": kw, "kvar": kw}
        self._engine.commands([edit_command(name, settings) for name in self.names])
        return self._injected_kva(self._hold.read_drawn_kva()), self._numbers("kVA")[0]

    def _breaks_its_law(self, k: int) -> bool:
        """Whether a running one with one phase is within its band, yet off its nominal power."""
        engine, name = self._engine, self.names[k]
        keys = "phases", "model", "kV", "Vminpu", "Vmaxpu"
        phases, model, kv, low_pu, high_pu = map(float, engine.properties(name, *keys))
        nominal_kva = abs(self._written_kva[k])
        if phases != 1 or model == 2 or self._dry[k] or not nominal_kva:
            return False
        kva, amps = abs(engine.drawn_kva(name)), abs(engine.amps(name)[0])
        is_within = low_pu + 1e-4 < kva / (amps * kv or math.inf) < high_pu - 1e-4
        return bool(is_within and abs(kva / nominal_kva - 1) > 1e-3)

    def _injected_kva(self, drawn_kva: Complexes) -> Complexes:
        return np.round(self._per_drawn * drawn_kva[self.span], 9)


def burn_fuel(engine: Engine, p_kw: Mapping[str, float], duration_s: float) -> None:
    """Take a step's fuel from each tank, which the engine does only when it samples its meters.

    `p_kw` has the generators that are resources. Any other runs as last solved, until it is dry.
    """
    names = list(engine.elements(_KIND))
    for name, (tank_kwh, left_kwh) in zip(names, _fuel(engine, names).T.tolist(), strict=True):
        if not 0 < tank_kwh < math.inf:
            continue
        kw = p_kw[name] if name in p_kw else -engine.drawn_kva(name).real
        burnt_kwh = min(max(kw, 0.0) * duration_s / HOUR_S, left_kwh)
        percent = float(*engine.properties(name, "%Fuel"))
        engine.edit(name, "%Fuel", percent - 100 * burnt_kwh / tank_kwh)
        if name not in p_kw and burnt_kwh >= left_kwh * (1 - 1e-6):
            engine.command(edit_command(name, {"Status": "fixed", "kW": _LEAST_GAIN, "kvar": 0}))


def out_of_fuel(engine: Engine, options: Options) -> list[str]:
    """The generators at their reserve that are no resources. `Generators` stops the others."""
    names = list(engine.elements(_KIND))
    if not (empty := list(compress(names, _fuel(engine, names)[1] == 0))):
        return []
    left_out = Generators.left_out(engine, Generators.completed(engine, options))
    return [n for n in empty if n in left_out or Generators.is_unfit(engine, n, False)]


def _fuel(engine: Engine, names: list[str]) -> Floats:
    """(2, generators): the kWh of a full tank, and those above the reserve; ∞ without `UseFuel`."""
    found = np.full((2, len(names)), np.inf)
    for k, name in enumerate(names):
        used, *texts = engine.properties(name, "UseFuel", "FuelkWh", "%Fuel", "%Reserve")
        if is_yes(used):
            tank_kwh, percent, reserve = map(float, texts)
            found[:, k] = tank_kwh, tank_kwh * max(percent - reserve, 0.0) / 100
    return found


def _rows(engine: Engine, options: Options) -> dict[str, ResourceRow]:
    """The generators' rows. A name without a class is theirs only if no other device has it."""
    names, rows = engine.elements(_KIND), options.resources or ()
    others = (n for kind in ("Load", "PVSystem", "Storage") if names for n in engine.elements(kind))
    taken = {name.partition(".")[2].casefold() for name in others}
    find = RowFinder(row for row in rows if row.name.casefold() not in taken)
    return {name: row for name in names if (row := find(name))}

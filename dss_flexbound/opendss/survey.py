"""Reading the operating point of a solved circuit."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Bools, Complexes
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.modes import ReactiveLaw
from dss_flexbound.core.network import Network
from dss_flexbound.core.options import Options
from dss_flexbound.core.plant import OperatingPoint
from dss_flexbound.core.resources import Inverters, Resources
from dss_flexbound.core.watch import Watch
from dss_flexbound.opendss.control_guards import control_guards
from dss_flexbound.opendss.controls import Controls
from dss_flexbound.opendss.devices import approximated, read_devices
from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.layout import Layout, energised
from dss_flexbound.opendss.loads import Loads, follow_kw_shapes
from dss_flexbound.opendss.notes import note, note_where
from dss_flexbound.opendss.own_settings import with_own_settings
from dss_flexbound.opendss.plant import HeldCircuit
from dss_flexbound.opendss.pv import Panels
from dss_flexbound.opendss.ratings import Ratings
from dss_flexbound.opendss.sources import Sources
from dss_flexbound.opendss.storage import Store, has_thresholds, with_storage
from dss_flexbound.opendss.terms import Terms
from dss_flexbound.opendss.vehicles import Chargers
from dss_flexbound.opendss.watch_choice import choose_watched
from dss_flexbound.opendss.watched import watched_voltages

NO_RESOURCE = (
    "The feeder has no resource to move. Add an enabled Load or PVSystem on an energised bus."
)
_NO_VARS = "No reactive setpoint, because of %PminNoVars, %PminkvarMax or VarFollowInverter"
_UNFIT = "Left as in the model, because of an inverter control, %CutIn, %CutOut or a %Pmin setting"
_EASED = "Cut back to the power that its energy and ratings can hold for the duration"
_OUT_OF_REACH = "Charging at full power, which will not meet the need by departure"
_COMMANDED = "Held at the output that the model's InvControl allows now"


class Survey:
    """What is known of a circuit for as long as nobody edits it and the same nodes are live."""

    def __init__(
        self, engine: Engine, node_names: list[str], live: Bools, storage: list[str]
    ) -> None:
        """`storage` names the elements of that kind that are asked to take part."""
        self._engine, self.storage = engine, storage
        self.controls = Controls(engine)
        governed = dict(zip(storage, self.controls.governs(storage), strict=True))
        unfit = [name for name in storage if governed[name] or has_thresholds(engine, name)]
        devices = read_devices(engine)
        self.layout = layout = Layout(node_names, live, devices, set(storage) - set(unfit))
        if not layout.resource_count:
            raise InputError(NO_RESOURCE)
        self.names = tuple(device.name for device in layout.pv + layout.storage + layout.loads)
        self.ratings = Ratings.read(engine, layout.pv)
        self.kw_shaped = follow_kw_shapes(engine, layout.loads)
        self._watched: tuple[tuple[str, ...], csr_array] | None = None
        movable = set(self.names)
        asked = [d.name for d in devices if d.kind in ("Load", "PVSystem") or d.name in storage]
        self._cut_off = [name for name in asked if name not in movable]
        cut_off = [name for name in self._cut_off if name not in unfit]
        self.notes = [
            *note("Not resources, because a phase is dead", cut_off),
            *note(_UNFIT, unfit),
            *note("Approximated in the search, exact in the check", approximated(engine, devices)),
        ]

    @cached_property
    def versions(self) -> dict[str, str]:
        return self._engine.versions()

    def watch(self, network: Network, options: Options) -> Watch:
        if self._watched is None:
            self._watched = watched_voltages(self._engine, self.layout, network)
        names, matrix = self._watched
        rows, lower, upper = choose_watched(self._engine, self.layout, names, options)
        if len(rows) < len(names):
            names, matrix = tuple(names[row] for row in rows), matrix[rows]
        return Watch(
            names=names,
            matrix=matrix,
            present=np.abs(matrix @ network.volts),
            true_lower=lower,
            true_upper=upper,
            strict=options.strict,
        )

    def terms(self, options: Options, drawn_kva: Complexes) -> Terms:
        """`drawn_kva` is the nominal power of the loads."""
        injecting = {self.layout.loads[k].name for k in np.flatnonzero(drawn_kva.real < 0)}
        return Terms.of(options, self.names, self._cut_off, injecting)


class Surveyor:
    """Takes hold of a solved circuit. It reuses its survey if nobody else can edit the model."""

    def __init__(self, engine: Engine, *, private: bool) -> None:
        self._engine, self._private = engine, private
        self._survey: Survey | None = None

    def take_hold(
        self,
        options: Options,
        notes: list[str],
        undo: ExitStack,
        chargers: Chargers,
        duration_s: float,
        *,
        settled: bool = False,
    ) -> HeldCircuit:
        """Everything that the plant may change is put back when `undo` closes.

        `settled` says that the controls are in the middle of a user's own simulation.
        """
        engine, solved_at = self._engine, time.perf_counter()
        volts, admittance = engine.volts(), engine.admittance()
        storage = list(filter(options.participation(), engine.elements("Storage")))
        survey = self._surveyed(energised(admittance, volts), storage)
        layout, controls = survey.layout, survey.controls
        primitives = layout.read_primitives(engine)
        terms = survey.terms(options, layout.nominal_load_kva(primitives))
        pv_in = terms.takes_part[: len(layout.pv)]

        panels = Panels(engine, layout.pv, survey.ratings, controlled=bool(controls.inverter))
        undo.callback(panels.restore)
        unreserved_kw = panels.p_kw
        stores = [Store(engine, d.name, d.position, options, duration_s) for d in layout.storage]
        for store in stores:
            undo.callback(store.restore)
        eased = [store.name for store in stores if store.ease()]
        notes = notes + note(_EASED, eased) + note(_OUT_OF_REACH, chargers.out_of_reach)

        def read_drawn_kva() -> Complexes:
            engine.admittance()
            return layout.nominal_load_kva(layout.read_primitives(engine))

        grown = bool(chargers.names) and int(engine.command("get year")) != 0
        if grown:
            _offset_growth(chargers, layout, read_drawn_kva)
        reserved = options.reactive_reserve and panels.reserve(options.reactive_reserve * pv_in)
        if reserved or eased or grown:
            volts, admittance = engine.solve(controls=not settled), engine.admittance()
            primitives = layout.read_primitives(engine)
            panels.read_output()
        network = layout.network(engine, admittance, primitives, volts)
        controls.remember()
        guarded = controls.mechanical if options.controls == "live" else []
        guards = control_guards(engine, guarded, layout, network.volts)
        if options.thermal:
            from dss_flexbound.opendss.current_guards import current_guards

            currents, on_ratings = current_guards(engine, layout, network, options)
            guards, notes = (*guards, *currents), notes + on_ratings
        notes = notes + controls.spare() if settled else notes
        undo.callback(controls.restore)

        loads = Loads(engine, layout.loads, layout.nominal_load_kva(primitives))
        undo.callback(loads.restore)
        loads.pin(survey.kw_shaped, read_drawn_kva)

        resources = _resources(survey.names, panels, stores, loads, options.load_flex)
        physical = np.array([not name.startswith("Load.") for name in survey.names])
        if chargers.names:
            resources = _with_vehicles(resources, chargers)
            physical |= np.isin(survey.names, chargers.names)
        resources, remarks = terms.bound(resources, physical)
        inverters = _inverters(survey.ratings, panels, terms, options)
        own = ~pv_in | (options.setpoints == "model")
        if own.any():
            governed = controls.governs([device.name for device in layout.pv])
            resources, inverters, kept = with_own_settings(
                resources, inverters, panels, survey.ratings, governed, own
            )
            remarks += kept
        if not own.all():
            remarks += _setpoint_notes(survey.names, panels, controls)
        remarks += note_where(_COMMANDED, survey.names, panels.commanded)
        modes = terms.modes[len(layout.pv) :][: len(stores)]
        inverters = with_storage(inverters, stores, modes, options)
        point = OperatingPoint(
            circuit=engine.circuit() or "",
            options=options,
            network=network,
            resources=resources,
            inverters=inverters,
            law=ReactiveLaw(resources, inverters, options),
            watch=survey.watch(network, options),
            curtailed_kw=float(np.maximum(unreserved_kw - panels.p_kw, 0.0).sum()),
            versions=dict(survey.versions),
            notes=(*notes, *survey.notes, *remarks),
            solved_at=solved_at,
            guards=guards,
        )
        sources = Sources(engine)
        undo.callback(sources.restore)
        return HeldCircuit(
            engine, point, layout, panels, loads, controls, sources, stores, chargers
        )

    def keep_reaction(self) -> None:
        if self._survey:
            self._survey.controls.redo()

    def _surveyed(self, live: Bools, storage: list[str]) -> Survey:
        known, node_names = self._survey, self._engine.node_names()
        if (
            known
            and known.storage == storage
            and known.layout.engine_names == node_names
            and (known.layout.live == live).all()
        ):
            return known
        survey = Survey(self._engine, node_names, live, storage)
        self._survey = survey if self._private else None
        return survey


def _resources(
    names: tuple[str, ...], panels: Panels, stores: list[Store], loads: Loads, load_flex: float
) -> Resources:
    room_kw = load_flex * np.abs(loads.p_kw)
    return Resources(
        names=names,
        p_kw=np.concatenate([panels.p_kw, [s.p_kw for s in stores], loads.p_kw]),
        q_kvar=np.concatenate([panels.q_kvar, [s.q_kvar for s in stores], loads.q_kvar]),
        p_min_kw=np.concatenate(
            [np.zeros_like(panels.p_kw), [s.p_min_kw for s in stores], loads.p_kw - room_kw]
        ),
        p_max_kw=np.concatenate(
            [panels.p_max_kw, [s.p_max_kw for s in stores], loads.p_kw + room_kw]
        ),
    )


def _with_vehicles(resources: Resources, chargers: Chargers) -> Resources:
    _, at, which = np.intersect1d(resources.names, chargers.names, return_indices=True)
    p_kw, low, high = np.array([resources.p_kw, resources.p_min_kw, resources.p_max_kw])
    p_kw[at] = chargers.p_kw[which]
    low[at], high[at] = chargers.p_min_kw[which], chargers.p_max_kw[which]
    return replace(resources, p_kw=p_kw, p_min_kw=low, p_max_kw=high)


def _offset_growth(
    chargers: Chargers, layout: Layout, read_drawn_kva: Callable[[], Complexes]
) -> None:
    """See what the engine makes of 1 kW."""
    chargers.move(-1.0 - chargers.p_kw)
    drawn_kw = dict(zip((d.name for d in layout.loads), read_drawn_kva().real, strict=True))
    chargers.growth = np.array([drawn_kw.get(name, 1.0) for name in chargers.names])
    chargers.move(np.zeros_like(chargers.p_kw))


def _inverters(ratings: Ratings, panels: Panels, terms: Terms, options: Options) -> Inverters:
    return Inverters(
        index=np.arange(len(ratings.kva)),
        modes=terms.modes[: len(ratings.kva)],
        kva=ratings.kva,
        inject_max_kvar=np.where(panels.no_vars, 0.0, ratings.inject_max_kvar),
        absorb_max_kvar=np.where(panels.no_vars, 0.0, ratings.absorb_max_kvar),
        fixed_setpoints=np.zeros(len(ratings.kva)) if options.setpoints == "unity" else None,
    )


def _setpoint_notes(names: tuple[str, ...], panels: Panels, controls: Controls) -> list[str]:
    return [
        *note("Overridden by the setpoints", controls.inverter),
        *note_where(_NO_VARS, names, panels.no_vars),
    ]

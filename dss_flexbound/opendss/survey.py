"""Reading the operating point of a solved circuit."""

import time
from contextlib import ExitStack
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
from dss_flexbound.opendss.terms import Terms
from dss_flexbound.opendss.watch_choice import choose_watched
from dss_flexbound.opendss.watched import watched_voltages

NO_RESOURCE = (
    "The feeder has no resource to move. Add an enabled Load or PVSystem on an energised bus."
)
_NO_VARS = "No reactive setpoint, because of %PminNoVars, %PminkvarMax or VarFollowInverter"
_COMMANDED = "Held at the output that the model's InvControl allows now"


class Survey:
    """What is known of a circuit for as long as nobody edits it and the same nodes are live."""

    def __init__(self, engine: Engine, node_names: list[str], live: Bools) -> None:
        self._engine = engine
        devices = read_devices(engine)
        self.layout = layout = Layout(node_names, live, devices)
        if not layout.resource_count:
            raise InputError(NO_RESOURCE)
        self.names = tuple(device.name for device in layout.pv + layout.loads)
        self.ratings = Ratings.read(engine, layout.pv)
        self.kw_shaped = follow_kw_shapes(engine, layout.loads)
        self.controls = Controls(engine)
        self._watched: tuple[tuple[str, ...], csr_array] | None = None
        movable = set(self.names)
        self._cut_off = cut_off = [
            d.name for d in devices if d.kind in ("Load", "PVSystem") and d.name not in movable
        ]
        self.notes = [
            *note("Not resources, because a phase is dead", cut_off),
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
        self, options: Options, notes: list[str], undo: ExitStack, *, settled: bool = False
    ) -> HeldCircuit:
        """Everything that the plant may change is put back when `undo` closes.

        `settled` says that the controls are in the middle of a user's own simulation.
        """
        engine, solved_at = self._engine, time.perf_counter()
        volts, admittance = engine.volts(), engine.admittance()
        survey = self._surveyed(energised(admittance, volts))
        layout, controls = survey.layout, survey.controls
        primitives = layout.read_primitives(engine)
        terms = survey.terms(options, layout.nominal_load_kva(primitives))
        pv_in = terms.takes_part[: len(layout.pv)]

        panels = Panels(engine, layout.pv, survey.ratings, controlled=bool(controls.inverter))
        undo.callback(panels.restore)
        unreserved_kw = panels.p_kw
        if options.reactive_reserve and panels.reserve(options.reactive_reserve * pv_in):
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

        def read_drawn_kva() -> Complexes:
            engine.admittance()
            return layout.nominal_load_kva(layout.read_primitives(engine))

        loads = Loads(engine, layout.loads, layout.nominal_load_kva(primitives))
        undo.callback(loads.restore)
        loads.pin(survey.kw_shaped, read_drawn_kva)

        resources = _resources(survey.names, panels, loads, options.load_flex)
        resources, remarks = terms.bound(resources, len(layout.pv))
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
        return HeldCircuit(engine, point, layout, panels, loads, controls, sources)

    def keep_reaction(self) -> None:
        if self._survey:
            self._survey.controls.redo()

    def _surveyed(self, live: Bools) -> Survey:
        known, node_names = self._survey, self._engine.node_names()
        if known and known.layout.engine_names == node_names and (known.layout.live == live).all():
            return known
        survey = Survey(self._engine, node_names, live)
        self._survey = survey if self._private else None
        return survey


def _resources(names: tuple[str, ...], panels: Panels, loads: Loads, load_flex: float) -> Resources:
    room_kw = load_flex * np.abs(loads.p_kw)
    return Resources(
        names=names,
        p_kw=np.concatenate([panels.p_kw, loads.p_kw]),
        q_kvar=np.concatenate([panels.q_kvar, loads.q_kvar]),
        p_min_kw=np.concatenate([np.zeros_like(panels.p_kw), loads.p_kw - room_kw]),
        p_max_kw=np.concatenate([panels.p_max_kw, loads.p_kw + room_kw]),
    )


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

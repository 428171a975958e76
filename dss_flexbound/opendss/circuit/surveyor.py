"""Reading the operating point of a solved circuit."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.reactive import ReactiveLaw
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.plant import HeldCircuit
from dss_flexbound.opendss.circuit.sources import Sources
from dss_flexbound.opendss.circuit.survey import Survey
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.devices.flexibility import flexibility
from dss_flexbound.opendss.devices.load import Loads
from dss_flexbound.opendss.devices.misrated import without_misrated
from dss_flexbound.opendss.devices.pv import Panels
from dss_flexbound.opendss.devices.storage import Store
from dss_flexbound.opendss.devices.vehicle import Chargers
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import Layout, energised
from dss_flexbound.opendss.notes import note

_EASED = "Cut back to the power that its energy and ratings can hold for the duration"
_OUT_OF_REACH = "Charging at full power, which will not meet the need by departure"


class Surveyor:
    """Takes hold of a solved circuit. It reuses its survey if nobody else can edit the model."""

    def __init__(self, engine: Engine, *, private: bool) -> None:
        self._engine, self._private = engine, private
        self._survey: Survey | None = None
        self.added: set[str] = set()
        """The PV that is not the model's own."""
        self.left_out: list[str] = []
        """The elements that were disabled, because no source reaches them."""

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
        terms = survey.terms(self._without_left_out(options), layout.nominal_load_kva(primitives))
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
        terms, misrated = without_misrated(engine, layout, network, terms, options, self.added)
        notes += misrated
        controls.remember()
        monitored, on_limits = survey.monitored(network, options)
        notes = notes + controls.spare() if settled else notes
        undo.callback(controls.restore)

        loads = Loads(engine, layout.loads, layout.nominal_load_kva(primitives))
        undo.callback(loads.restore)
        loads.pin(survey.kw_shaped, read_drawn_kva)

        def point_under(rules: Options) -> OperatingPoint:
            resources, inverters, uncertainty, remarks = flexibility(
                survey, terms, panels, stores, loads, chargers, rules
            )
            return OperatingPoint(
                circuit=engine.circuit() or "",
                options=rules,
                network=network,
                resources=resources,
                inverters=inverters,
                law=ReactiveLaw(resources, inverters, rules),
                monitored=monitored,
                curtailed_kw=float(np.maximum(unreserved_kw - panels.p_kw, 0.0).sum()),
                versions=dict(survey.versions),
                notes=(*notes, *survey.notes, *on_limits, *remarks),
                solved_at=solved_at,
                uncertainty=uncertainty,
            )

        point = point_under(options)
        own = partial(point_under, options.model_copy(update={"setpoints": "model"}))
        sources = Sources(engine)
        undo.callback(sources.restore)
        return HeldCircuit(
            engine, point, own, layout, panels, loads, controls, sources, stores, chargers
        )

    def keep_reaction(self) -> None:
        if self._survey:
            self._survey.controls.redo()

    def _without_left_out(self, options: Options) -> Options:
        """A resource table may list a device that a switch has cut off."""
        if not (self.left_out and options.resources):
            return options
        devices = [name for name in self.left_out if name.startswith(DEVICE_KINDS)]
        gone = {key.casefold() for name in devices for key in (name, name.partition(".")[2])}
        rows = tuple(row for row in options.resources if row.name.casefold() not in gone)
        return options.model_copy(update={"resources": rows})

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


def _offset_growth(
    chargers: Chargers, layout: Layout, read_drawn_kva: Callable[[], Complexes]
) -> None:
    """See what the engine makes of 1 kW."""
    chargers.move(-1.0 - chargers.p_kw)
    drawn_kw = dict(zip((d.name for d in layout.loads), read_drawn_kva().real, strict=True))
    chargers.growth = np.array([drawn_kw.get(name, 1.0) for name in chargers.names])
    chargers.move(np.zeros_like(chargers.p_kw))

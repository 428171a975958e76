"""Reading the operating point of a solved circuit."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes
from dss_flexbound.core.errors import EngineError, InputError
from dss_flexbound.core.model.delivery import delivery_rows
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.reactive import ReactiveLaw
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.fingerprint import fingerprint
from dss_flexbound.opendss.circuit.inventory import Inventory
from dss_flexbound.opendss.circuit.misrated import misrated_ratios, without_misrated
from dss_flexbound.opendss.circuit.outages import not_in, without_outages
from dss_flexbound.opendss.circuit.plant import HeldCircuit
from dss_flexbound.opendss.circuit.rest import at_rest
from dss_flexbound.opendss.circuit.ungrounded import (
    solve_patiently,
    steadied,
    without_single_phases,
    wye_devices,
    wye_notes,
)
from dss_flexbound.opendss.devices.classes import CLASSES
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.devices.flexibility import flexibility
from dss_flexbound.opendss.devices.group import DeviceGroup, Hold
from dss_flexbound.opendss.devices.terms import Terms
from dss_flexbound.opendss.devices.vehicle import Chargers
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.bases import default_bases
from dss_flexbound.opendss.network.layout import Layout, energised
from dss_flexbound.opendss.network.supplies import supplies_of
from dss_flexbound.opendss.positive_sequence import (
    is_positive_sequence,
    reported_scale,
    scale_notes,
)
from dss_flexbound.opendss.syntax import quoted


def _question(names: Sequence[str], row: int) -> tuple[str, list[str]]:
    remark = "The dispatch above holds only what this inverter's curves leave of its power."
    return remark, [f"Select {quoted(names[row])}", "Powers"]


def _network(
    engine: Engine, layout: Layout, admittance: csr_array, primitives: Complexes, volts: Complexes
) -> Network:
    """As the solvers are to see it."""
    network = layout.network(engine, admittance, primitives, volts)
    return steadied(network, supplies_of(engine, layout, network))


def _network_now(engine: Engine, layout: Layout) -> Network:
    volts, admittance = engine.volts(), engine.admittance()
    return _network(engine, layout, admittance, layout.read_primitives(engine), volts)


class OperatingPointReader:
    """It reuses its inventory; that of a live circuit, while its fingerprint stays the same."""

    def __init__(self, engine: Engine, *, private: bool) -> None:
        self._engine, self._private = engine, private
        self._inventory: Inventory | None = None
        self._fingerprint: object = None
        self._switching = b""
        self._absent: list[str] = []
        """The enabled devices that the inventory's layout lacks."""
        self.assumed_bases: set[str] = set()
        """The buses of a script whose voltage base it does not give."""
        self.added: set[str] = set()
        """The PV that is not the model's own."""
        self.cut_off: list[str] = []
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
        if not self._private and is_positive_sequence(engine) != (reported_scale(engine) > 1):
            raise InputError(
                "The circuit has become a positive-sequence model, or is none any more. "
                "Make a new Solver for it."
            )
        volts, admittance = engine.volts(), engine.admittance()
        for each in CLASSES.values():
            options = each.completed(engine, options)
        inventory = self._take_inventory(admittance, volts, options)
        layout, controls = inventory.layout, inventory.controls
        primitives = layout.read_primitives(engine)
        drawn_kva = layout.drawn_kva(primitives)
        injecting = {inventory.names[k] for k in np.flatnonzero(drawn_kva.real < 0)}
        terms = Terms.of(self._fed(options), inventory.names, inventory.unmovable, injecting)

        def read_drawn_kva() -> Complexes:
            engine.admittance()
            return layout.drawn_kva(layout.read_primitives(engine))

        hold = Hold(
            engine=engine,
            options=options,
            duration_s=duration_s,
            chargers=chargers,
            inverter_controls=controls.inverter,
            governs=controls.governs,
            own_curves=inventory.own_curves(),
            takes_part=terms.takes_part,
            modes=terms.modes,
            drawn_kva=drawn_kva,
            read_drawn_kva=read_drawn_kva,
            cache=inventory.cache,
        )
        groups: list[DeviceGroup] = []
        for kind, positions in inventory.positions.items():
            start = groups[-1].span.stop if groups else 0
            groups.append(CLASSES[kind](hold, positions, slice(start, start + len(positions))))
            undo.callback(groups[-1].restore)
        if sum(group.prepare() for group in groups):
            volts, admittance = engine.solve(controls=not settled), engine.admittance()
            primitives = layout.read_primitives(engine)
            for group in groups:
                group.read_output()
        network = _network(engine, layout, admittance, primitives, volts)
        ratios, absent = misrated_ratios(engine, layout, network), [*self._absent, *self.cut_off]
        terms, misrated = without_misrated(engine, layout, ratios, terms, options, self.added)
        terms, outages = without_outages(engine, layout, network, terms, absent, ratios)
        notes = [*notes, *scale_notes(engine), *outages]
        notes += [*(note for group in groups for note in group.notes), *misrated]
        if on_delta := wye_devices(layout, network, supplies_of(engine, layout, network)):
            terms, held = without_single_phases(layout, terms, on_delta)
            notes += held
            solve_patiently(engine, undo)
        controls.remember()
        read = inventory.monitored(network, options)
        notes += controls.spare() if settled else []
        undo.callback(controls.restore)
        plant_of = partial(self._plant, inventory, groups, terms, options, undo, solved_at)
        plant = plant_of(notes, network, *read)

        def as_it_stands(more_notes: list[str]) -> HeldCircuit:
            now = _network_now(engine, layout)
            controls.remember()
            return plant_of([*notes, *more_notes], now, *inventory.monitored(now, options))

        return at_rest(plant, as_it_stands, partial(engine.solve, controls=not settled))

    def _plant(
        self,
        inventory: Inventory,
        groups: list[DeviceGroup],
        terms: Terms,
        options: Options,
        undo: ExitStack,
        solved_at: float,
        notes: list[str],
        network: Network,
        limits: Monitored,
        on_limits: list[str],
    ) -> HeldCircuit:
        engine, layout, controls = self._engine, inventory.layout, inventory.controls
        rated_volts = np.zeros(network.branches.device.max() + 1)
        rated_volts[network.branches.device] = network.branches.rated_volts
        unreadable = set(map(controls.place_of, controls.unreadable))
        described = tuple(
            replace(each, is_readable=k not in unreadable)
            for k, each in enumerate(controls.described)
        )

        on_delta = wye_devices(layout, network, supplies_of(engine, layout, network))

        def point_under(rules: Options) -> OperatingPoint:
            resources, inverters, uncertainty, remarks = flexibility(groups, terms, rules)
            inverters = replace(inverters, rated_volts=tuple(rated_volts[inverters.index]))
            chosen = compress(resources.names, terms.takes_part & (rules.setpoints != "model"))
            return OperatingPoint(
                circuit=engine.circuit() or "",
                options=rules,
                network=network,
                resources=resources,
                inverters=inverters,
                law=ReactiveLaw(resources, inverters, rules),
                monitored=limits,
                curtailed_kw=sum(group.curtailed_kw for group in groups),
                versions=dict(inventory.versions),
                notes=(*notes, *inventory.notes, *on_limits, *wye_notes(on_delta), *remarks),
                solved_at=solved_at,
                uncertainty=uncertainty,
                controls=described if controls.mechanical or rules.controls == "optimal" else (),
                inexact=(*inventory.inexact, *on_delta),
                held_controls=controls.held(inventory.own_curves(), list(chosen)),
            )

        point = point_under(options)
        promised = terms.takes_part[point.inverters.index]
        delivery = delivery_rows(network, point.resources, point.inverters, point.law, promised)
        delivery = tuple(
            replace(each, question=partial(_question, each.names)) for each in delivery
        )
        monitored = limits
        if delivery:
            rows = (*limits.groups, *limits.unwatched, *delivery)
            monitored = Monitored.at(network.volts, rows, options)

        def read_again() -> tuple[Network, Monitored]:
            """After taps have moved. The rows are chosen as they were, and keep their limits."""
            if engine.node_names() != layout.engine_names:
                raise EngineError(
                    "OpenDSS has numbered its nodes anew. Solve with frozen controls."
                )
            moved = _network_now(engine, layout)
            rows = inventory.monitored(replace(moved, volts=network.volts), options)[0]
            rows = replace(rows, groups=(*rows.groups, *delivery))
            return moved, replace(rows, present=rows.measure(moved.volts), own=monitored.present)

        def own() -> OperatingPoint:
            return replace(point_under(options.as_modelled()), monitored=monitored)

        point = replace(point, monitored=monitored)
        return HeldCircuit(engine, point, own, read_again, layout, groups, controls, undo)

    def keep_reaction(self) -> None:
        if self._inventory:
            self._inventory.controls.redo()

    def _fed(self, options: Options) -> Options:
        """The options without the table's rows for devices that a switch has cut off."""
        if not (self.cut_off and options.resources):
            return options
        devices = [name for name in self.cut_off if name.startswith(DEVICE_KINDS)]
        gone = {key.casefold() for name in devices for key in (name, name.partition(".")[2])}
        rows = tuple(row for row in options.resources if row.name.casefold() not in gone)
        return options.model_copy(update={"resources": rows})

    def forget(self) -> None:
        """Call this after a change to how a script's devices are connected."""
        self._inventory = None

    def _take_inventory(
        self, admittance: csr_array, volts: Complexes, options: Options
    ) -> Inventory:
        engine, live = self._engine, energised(admittance, volts)
        left_out = [name for each in CLASSES.values() for name in each.left_out(engine, options)]
        state = engine.node_names(), live, left_out
        known, found = self._inventory, None if self._private else fingerprint(engine)
        same = known and found == self._fingerprint and known.still_holds(*state)
        # One phase can open or close while its nodes stay coupled to live ones.
        same = known and same and known.layout.switching(admittance) == self._switching
        if known and same and (self._private or known.renew(engine.volts())):
            return known
        inventory = Inventory(engine, *state)
        self._inventory = inventory if self._private or found else None
        layout, self._fingerprint = inventory.layout, found
        layout.assumed_bases = self.assumed_bases if self._private else default_bases(engine)
        self._switching, self._absent = layout.switching(admittance), not_in(layout, engine)
        return inventory

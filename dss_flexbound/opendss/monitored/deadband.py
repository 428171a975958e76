"""What each regulator and capacitor control measures, and the band in which it rests."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.controls import BandRow, Passed, Rule
from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.controls.capacitor import capacitor_triggers
from dss_flexbound.opendss.controls.regulator import regulator_triggers
from dss_flexbound.opendss.controls.sensing import Edge, Reading, Sensors, Trigger, unguardable
from dss_flexbound.opendss.monitored.reader import Reader
from dss_flexbound.opendss.notes import note

_RESTLESS_PU = 1e-4
_NO_LIMIT_PU = 2.0

DEADBAND = Quantity(
    "deadband",
    ("band_high", "band_low"),
    place="control",
    explanation="A wider range would make that control take a step that breaks a limit.",
    is_promised=False,
)
_OF_CURRENT = replace(DEADBAND, can_reverse=True)
_SWITCHED_OFF = "Switched off in the model, so what they control is taken never to move"
_FROM_HERE = (
    "The range is for a dispatch from the present taps and capacitor states, so solve again once "
    "one of these has acted"
)


@dataclass
class _Row:
    """One reading of a control, and the values at which that rests at the operating point."""

    name: str
    reading: Reading
    is_step: bool
    room_pu: list[float] = field(default_factory=lambda: [_NO_LIMIT_PU] * 2)
    """Upwards and downwards."""
    triggers: list[Trigger] = field(default_factory=list)

    @property
    def is_shifted(self) -> bool:
        """What is no magnitude is moved to 1, where a magnitude follows the real part."""
        return self.reading.exact is not None and not self.reading.can_reverse

    @property
    def zero(self) -> float:
        return 1 - self.reading.present / self.reading.unit if self.is_shifted else 0.0

    def scaled(self, value: float) -> float:
        return self.zero + value / self.reading.unit


class Deadbands(Reader):
    quantities = (DEADBAND,)

    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        """Frozen controls have them too, to tell whether the range would hold if they acted."""
        controls, rows = self._controls, list[_Row]()
        sensors = Sensors(self._engine, self._layout, network.volts)
        controls.unreadable.clear()
        wanted = options.controls != "optimal" and options.method == "fast" and not options.linear
        for name in controls.mechanical if wanted else ():
            try:
                rows += _rows_of(name, self._triggers(name, sensors))
            except InputError:
                if options.controls == "live":
                    raise
                controls.unreadable.add(name)
        rows.sort(key=lambda row: row.reading.can_reverse)
        stepping = {row.reading: (k, row) for k, row in enumerate(r for r in rows if r.is_step)}

        def detail(row: _Row) -> BandRow:
            sensed, exact, unit = row.reading.sensed, row.reading.exact, row.reading.unit
            return BandRow(
                controls.place_of(row.name),
                None if sensed is None else sensed / unit,
                row.is_step,
                exact is not None,
                stepping[row.reading.reactive][0] if row.reading.reactive else None,
                row.zero,
                tuple(_rule(each, stepping) for each in row.triggers),
            )

        groups = [
            replace(_group(own, network.volts), quantity=kind, details=tuple(map(detail, own)))
            for kind in (DEADBAND, _OF_CURRENT)
            if (own := [row for row in rows if row.reading.can_reverse == kind.can_reverse])
        ]
        notes = note(_SWITCHED_OFF, controls.switched_off(), "held_controls")
        if options.controls == "live":
            notes += note(_FROM_HERE, [*dict.fromkeys(row.name for row in rows)], "live_controls")
        return groups, notes

    def _triggers(self, name: str, sensors: Sensors) -> list[Trigger]:
        if name.startswith("RegControl."):
            direction = self._controls.directions.get(name)
            return regulator_triggers(self._engine, name, sensors, direction)
        return capacitor_triggers(self._engine, name, sensors)


def _rows_of(name: str, triggers: list[Trigger]) -> list[_Row]:
    """A row for each reading. Its edges are the leads of the triggers that apply now."""
    rows: dict[tuple[Reading, bool], _Row] = {}
    # No dispatch reaches a dead bus.
    triggers = [each for each in triggers if each.lead is None or each.lead.reading.row.nnz]
    for trigger in triggers:
        lead, is_step = trigger.lead if trigger.applies else None, trigger.is_step
        for edge in (*trigger.edges, *trigger.also) if is_step else filter(None, [lead]):
            for reading in filter(None, (edge.reading, edge.reading.reactive)):
                rows.setdefault((reading, is_step), _Row(name, reading, is_step))
        if lead is None:
            continue
        if lead.room_pu < -_RESTLESS_PU:
            raise unguardable(
                name, "it is outside its band before any dispatch, and has yet to act"
            )
        room_pu = rows[lead.reading, is_step].room_pu
        room_pu[lead.bound] = min(room_pu[lead.bound], max(lead.room_pu, 0.0))
    if first := next((row for row in rows.values() if row.is_step), None):
        first.triggers = [each for each in triggers if each.is_step]
    return list(rows.values())


def _rule(trigger: Trigger, rows: dict[Reading, tuple[int, _Row]]) -> Rule:
    """The trigger in the scale of its rows."""

    def passed(edge: Edge) -> Passed:
        band, row = rows[edge.reading]
        # What the engine has let rest is taken to stand on its edge.
        on_edge = trigger.applies and edge is trigger.lead and edge.room_pu < 0
        return Passed(band, edge.bound, row.scaled(edge.reading.present if on_edge else edge.value))

    edges, lead, action = trigger.edges, trigger.lead, trigger.action
    count = next((k + 1 for k, edge in enumerate(edges) if edge is lead), len(edges))
    if edges:
        row, (centre, half) = rows[edges[0].reading][1], action.inverse
        inverse = row.scaled(centre), half / row.reading.unit
        action = replace(action, target=row.scaled(action.target), inverse=inverse)
    when = tuple(map(passed, (*edges[:count], *trigger.also, *edges[count:])))
    guarded = passed(lead) if lead and trigger.applies else None
    return Rule(action, when, count + len(trigger.also), guarded)


def _group(rows: list[_Row], volts: Complexes) -> Group:
    readings = [row.reading for row in rows]
    unit, zero = np.array([[row.reading.unit, row.zero] for row in rows]).T
    matrix = sparse.vstack([each.row / each.unit for each in readings], "csr")
    curved = {row: each.exact for row, each in enumerate(readings) if each.exact}
    present = np.array([row.scaled(row.reading.present) for row in rows])
    up_pu, down_pu = np.transpose([row.room_pu for row in rows])

    def exact(at_volts: Complexes) -> Floats:
        values = np.abs(matrix @ at_volts)
        for row, measure in curved.items():
            values[row] = zero[row] + measure(at_volts) / unit[row]
        return values

    return Group(
        quantity=DEADBAND,
        names=tuple(row.name for row in rows),
        matrix=matrix,
        offset=np.where([row.is_shifted for row in rows], 1 - matrix @ volts, 0j),
        lower=present - down_pu,
        upper=present + up_pu,
        zero=zero,
        unit=unit,
        exact=exact if curved else None,
    )

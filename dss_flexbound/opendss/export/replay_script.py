"""One dispatch and the reactive power that goes with it, as a script for plain OpenDSS."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mode

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.opendss.controls.positions import INVERTER_KINDS, OTHER_KINDS
from dss_flexbound.opendss.devices.setpoints import inverter_settings
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.opening import Opening, loading, section
from dss_flexbound.opendss.positive_sequence import for_plain_opendss
from dss_flexbound.opendss.syntax import Settings, edit_command

_NUDGES_PU = (0.002, 0.0003, 0.00005, 0.0)
"""An edge goes back in steps, because the way back could undo a jump that only just holds."""


class Replay:
    """Writes a script that takes a model to the state in which the last flow left its engine."""

    def __init__(
        self,
        engine: Engine,
        edits: Edits,
        point: OperatingPoint,
        additions: Sequence[str],
        model: Path | None,
    ) -> None:
        """Make it before the first flow. `model` is None for a live circuit."""
        self._engine, self._edits, self._model = engine, edits, model
        self._opening = Opening(engine, edits, point, additions)
        self._monitored, self._inverters = point.monitored, point.inverters
        self._on_curve = point.law.follows_voltage

    def script(
        self,
        title: str,
        q_kvar: Floats | None = None,
        *,
        setpoints: Floats | None = None,
        edges_pu: Sequence[tuple[str, str, float]] = (),
        jumped: Sequence[tuple[str, str, float]] = (),
        reacting: bool = False,
        row: int | None = None,
    ) -> str:
        """The script ends by showing the monitored quantity in `row`, if one is given.

        Without `q_kvar`, the inverters' reactive power is read from the engine. Only those on a
        curve hold that, if the `setpoints` of the last flow are given. `edges_pu` is that flow's,
        and `jumped` has the edges, with their own values, that its dispatch took devices across.
        """
        opening, edits, names = self._opening, self._edits, self._opening.inverters
        present = (float(*self._engine.properties(name, "kvar")) for name in names)
        held: list[Settings] = [{"kvar": q} for q in (present if q_kvar is None else q_kvar)]
        if setpoints is not None:
            given = zip(
                held, inverter_settings(self._inverters, setpoints), self._on_curve, strict=True
            )
            held = [kvar if on_curve else own for kvar, own, on_curve in given]
        lines = loading(title, self._model)
        lines += opening.preparation() + opening.solves() + opening.positions()
        freeze = ["Set ControlMode=off"]
        lines += section("Delete the next line to let the model's controls react.", freeze)
        lines += section("The dispatch.", edits.commands(edits.names))
        lines += section(
            "The setpoints. An inverter on a curve holds the kvar at which it settles.",
            [edits.setpoint_command(n, each) for n, each in zip(names, held, strict=True) if each],
        )
        lines += self._approach() + section(
            "The dispatch can take these past their jump. Start on that side of it.",
            _nudges(jumped)[:-1] if jumped else [],
        )
        lines += section(
            "OpenDSS cycles where these devices jump. This holds them on the worse side.",
            [edit_command(name, {key: pu}) for name, key, pu in edges_pu],
        )
        lines += ["Solve", *(self._reaction() if reacting else ())]
        if row is not None:
            group, place = self._monitored.group_of(row)
            lines += section(*group.question(place))
        return "\n".join([*for_plain_opendss(self._engine, lines), ""])

    def _reaction(self) -> list[str]:
        barred = (f"BatchEdit {kind}..* enabled=no" for kind in INVERTER_KINDS + OTHER_KINDS)
        return section(
            "Regulators and capacitors react, and no other control does.",
            [*barred, *self._edits.fleet_commands(), "Set ControlMode=static", "Solve"],
        )

    def _approach(self) -> list[str]:
        """An iterate that overshoots a PV system's Vmaxpu can leave OpenDSS in a cycle."""
        engine = self._engine
        own = {name: engine.properties(name, "Vmaxpu")[0] for name in engine.elements("PVSystem")}
        if not own:
            return []
        usual = mode(own.values())
        odd = [edit_command(name, {"Vmaxpu": pu}) for name, pu in own.items() if pu != usual]
        every = "BatchEdit PVSystem..* Vmaxpu="
        return section(
            "Come near the solution first, so that OpenDSS does not cycle around Vmaxpu.",
            [f"{every}2", "Solve", f"{every}{usual}", *odd],
        )


def _nudges(edges_pu: Sequence[tuple[str, str, float]]) -> list[str]:
    """Move these edges into their bands and back again, with a solve at each step."""
    lines = []
    for nudge_pu in _NUDGES_PU:
        inwards = {"Vminpu": nudge_pu, "Vmaxpu": -nudge_pu}
        lines += [edit_command(name, {key: pu + inwards[key]}) for name, key, pu in edges_pu]
        lines.append("Solve")
    return lines

"""One dispatch and the reactive power that goes with it, as a script for plain OpenDSS."""

from collections.abc import Sequence
from pathlib import Path
from statistics import mode

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.opendss.controls.positions import INVERTER_KINDS, OTHER_KINDS
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.opening import Opening, section
from dss_flexbound.opendss.syntax import edit_command, quoted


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
        self._monitored = point.monitored

    def script(
        self,
        title: str,
        q_kvar: Floats | None = None,
        *,
        reacting: bool = False,
        row: int | None = None,
    ) -> str:
        """The script ends by showing the monitored quantity in `row`, if one is given.

        Without `q_kvar`, the inverters' reactive power is read from the engine.
        """
        opening, edits, names = self._opening, self._edits, self._opening.inverters
        present = (float(*self._engine.properties(name, "kvar")) for name in names)
        kvar = zip(names, present if q_kvar is None else q_kvar.tolist(), strict=True)
        lines = [f"! {title}", ""]
        if self._model is None:
            lines += ["! Load the model first."]
        else:
            lines += ["Clear", f"Redirect {quoted(self._model.absolute())}"]
        lines += opening.preparation() + opening.solves() + opening.positions()
        freeze = ["Set ControlMode=off"]
        lines += section("Delete the next line to let the model's controls react.", freeze)
        lines += section("The dispatch.", edits.commands(edits.names))
        lines += section(
            "The reactive power at which each inverter settles under its setpoint.",
            [edits.setpoint_command(name, {"kvar": q}) for name, q in kvar],
        )
        lines += [*self._approach(), "Solve", *(self._reaction() if reacting else ())]
        if row is not None:
            group, place = self._monitored.group_of(row)
            lines += section(*group.question(place))
        return "\n".join([*lines, ""])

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

"""How a script for plain OpenDSS starts: from the user's model to our operating point."""

from collections.abc import Sequence
from pathlib import Path

from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.devices.vehicle import vehicle_rows
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.syntax import quoted


class Opening:
    """Make it during the hold, before the first flow."""

    def __init__(
        self, engine: Engine, edits: Edits, point: OperatingPoint, additions: Sequence[str]
    ) -> None:
        """`additions` are the commands that were run after the model's own."""
        self._engine, self._additions = engine, additions
        self._vehicles = edits.commands(name for name, _ in vehicle_rows(engine, point.options))
        self.inverters = [point.resources.names[index] for index in point.inverters.index]
        # One that takes no part is cut back only by its own control, which does so again.
        self._cut_back = edits.commands(filter(point.options.participation(), self.inverters))
        self._controls, self._is_chosen = Controls(engine), point.options.controls == "optimal"

    def positions(self) -> list[str]:
        """Taps and capacitors as the last flow held them.

        A solve could end on other taps: a deadband holds several, and the path decides.
        """
        whose = "the result" if self._is_chosen else "the operating point"
        moves = self._controls.position_commands()
        return section(f"Taps and capacitors where {whose} has them.", moves)

    def preparation(self) -> list[str]:
        """What the model lacks, and the settings of the solver."""
        setting, additions = self._engine.setting, self._additions
        solver = [
            f"Set Tolerance={setting('Convergence'):g} Number=1 StepSize=0",
            f"Set MaxIterations={setting('MaxIterations')}",
            f"Set MaxControlIter={setting('MaxControlIterations')}",
        ]
        return [
            *section("Repairs, added PV and the chosen hour, where there are any.", additions),
            *section("Vehicles charge at their baseline.", self._vehicles),
            *section("The solver's settings. The clock stands still.", solver),
        ]

    def solves(self) -> list[str]:
        """The same solves as those of the hold, in which every control of the model acts."""
        again = [*self._cut_back, "Solve"] if self._cut_back else []
        return section("The model's own controls act.", ["Solve", *again])


def loading(title: str, model: Path | None) -> list[str]:
    """The first lines of a script that stands alone. A live circuit has no `model`."""
    load = (
        ["Clear", f"Redirect {quoted(model.absolute())}"] if model else ["! Load the model first."]
    )
    return [*(f"! {line}" for line in title.splitlines()), "", *load]


def section(comment: str, commands: Sequence[str]) -> list[str]:
    """Commands under a comment, or nothing if there are none."""
    return ["", *(f"! {line}" for line in comment.splitlines()), *commands] if commands else []

"""A standard's volt-var and volt-watt curves. The setpoint is the reference voltage, in pu."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from dss_flexbound.core.modes.mode import Curves, InverterMode, Points, Rules

if TYPE_CHECKING:
    from dss_flexbound.core.arrays import Floats


class StandardMode(InverterMode):
    """q = kVA·φ(v − (setpoint − 1)). The volt-watt curve does not move.

    Reactive power has priority: where the kVA cannot give both, the active power gives way.
    Another standard is a subclass that lists its points, and an entry in `Mode` and `MODES`.
    """

    volt_var: ClassVar[Points]
    volt_watt: ClassVar[Points]
    has_volt_watt: ClassVar[bool]
    """Whether the standard switches it on by default."""
    reference_pu: ClassVar[tuple[float, float]]
    """The lowest and highest setpoint."""

    meaning = "These inverters follow the volt-var curve, moved from 1 pu to this voltage."
    label = "Reference voltage (pu)"
    unit = "pu"
    neutral = 1.0
    is_signed = False

    def curve(self, rules: Rules) -> tuple[Sequence[float], Sequence[float]]:
        points = rules.volt_var_points or self.volt_var
        return [v_pu for v_pu, _ in points], [share for _, share in points]

    def curves(self, setpoint: float, kva: float, rules: Rules) -> Curves:
        moved = tuple((v + (setpoint - 1), q) for v, q in rules.volt_var_points or self.volt_var)
        is_on = self.has_volt_watt if rules.volt_watt == "standard" else rules.volt_watt == "on"
        return Curves(moved, rules.volt_watt_points or (self.volt_watt if is_on else None))

    def bounds(self, absorb: "Floats", inject: "Floats") -> tuple["Floats", "Floats"]:
        return 0 * absorb + self.reference_pu[0], 0 * inject + self.reference_pu[1]

    def text_columns(self, setpoint: float) -> dict[str, str]:
        return {self.unit: f"{setpoint:.4f}"}

"""What every inverter mode must say about itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Protocol

if TYPE_CHECKING:  # The command line's help reads the modes, and must not wait for NumPy.
    from dss_flexbound.core.arrays import Floats


class Rules(Protocol):
    """The options that shape a mode."""

    @property
    def v_min_pu(self) -> float: ...
    @property
    def v_max_pu(self) -> float: ...
    @property
    def min_power_factor(self) -> float: ...
    @property
    def max_reactive_share(self) -> float: ...


class InverterMode:
    """An inverter's reactive power, q = setpoint·(per_kw·p + constant + φ(v)) [kvar].

    p is its active power in kW. v is the mean voltage across its phases, over its rating.
    """

    name: ClassVar[str]
    holds: ClassVar[str]
    """What an inverter holds in this mode, for the command line's help."""
    meaning: ClassVar[str]
    """The sentence above a table of its setpoints."""
    label: ClassVar[str]
    """The label of a scale of its setpoints in a figure."""
    colour: ClassVar[str]
    unit: ClassVar[str] = "kvar"
    is_signed: ClassVar[bool] = True
    """Whether a setpoint may be negative."""
    per_kw: ClassVar[float] = 0.0
    constant: ClassVar[float] = 0.0

    def curve(self, rules: Rules) -> tuple[Sequence[float], Sequence[float]] | None:
        """The corners of φ, as voltages in pu and values. It is flat beyond them."""
        return None

    def most_kvar(self, peak_kw: "Floats", kva: "Floats", rules: Rules) -> "Floats":
        """The mode's own cap on |q|, for inverters that reach this active power."""
        return rules.max_reactive_share * kva

    def bounds(self, absorb: "Floats", inject: "Floats") -> tuple["Floats", "Floats"]:
        """The lowest and highest setpoint, from the most that each may absorb and inject."""
        return (-absorb, inject) if self.is_signed else (0 * inject, inject.clip(max=absorb))

    def text_columns(self, setpoint: float) -> dict[str, str]:
        """A setpoint as people read it, by column heading. One heading is the unit."""
        return {self.unit: f"{setpoint:{'+' if self.is_signed else ''}z,.2f}"}

    def export_columns(self, setpoint: float, rules: Rules) -> dict[str, float]:
        """The mode's columns in the exported table: by default, the corners of its curve."""
        columns: dict[str, float] = {}
        for k, (v_pu, value) in enumerate(zip(*self.curve(rules) or (), strict=True), 1):
            columns |= {f"v{k}_pu": v_pu, f"q{k}_kvar": setpoint * (self.constant + value)}
        return columns

    def opendss_settings(self, setpoint: float) -> dict[str, float]:
        """The inverter's own properties. A curve is exported as an `InvControl` on top of them."""
        return {"kvar": setpoint * self.constant}

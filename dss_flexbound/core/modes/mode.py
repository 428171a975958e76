"""What every inverter mode must say about itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

if TYPE_CHECKING:  # The command line's help reads the modes, and must not wait for NumPy.
    from dss_flexbound.core.arrays import Floats

Points = tuple[tuple[float, float], ...]
"""The corners of a curve, by rising voltage. It is straight between them, and flat beyond."""


class Curves(NamedTuple):
    """Each point is a voltage in pu of `InverterMode.nominal_volts`, and a share of the kVA."""

    volt_var: Points | None = None
    """Positive is injected."""
    volt_watt: Points | None = None
    """The most active power, as a share of `InverterMode.watt_base_kw`."""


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
    @property
    def volt_watt(self) -> str: ...
    @property
    def volt_var_points(self) -> Points | None: ...
    @property
    def volt_watt_points(self) -> Points | None: ...


class InverterMode:
    """An inverter's reactive power, q = setpoint·(per_kw·p + constant + φ(v)) [kvar].

    p is its active power in kW. v is the mean voltage across its phases, over its rating.
    A `StandardMode` has another law: its setpoint moves the curve along the voltage axis.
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
    neutral: ClassVar[float] = 0.0
    """The setpoint that asks for nothing special."""
    per_kw: ClassVar[float] = 0.0
    constant: ClassVar[float] = 0.0

    def curve(self, rules: Rules) -> tuple[Sequence[float], Sequence[float]] | None:
        """The corners of φ, as voltages in pu and values. It is flat beyond them."""
        return None

    def curves(self, setpoint: float, kva: float, rules: Rules) -> Curves:
        """What an inverter of this rating follows under this setpoint."""
        if (curve := self.curve(rules)) is None:
            return Curves()
        share = setpoint / kva if kva else 0.0
        return Curves(tuple((v, share * (self.constant + q)) for v, q in zip(*curve, strict=True)))

    def nominal_volts(self, rated_volts: float) -> float:
        """What 1 pu of its curves is, for an inverter with this rating across each phase."""
        return rated_volts

    def watt_base_kw(self, kva: float, rated_kw: float) -> float:
        """What volt-watt is a share of, for an inverter with these ratings."""
        return kva

    def most_kvar(self, peak_kw: "Floats", kva: "Floats", rules: Rules) -> "Floats":
        """The mode's own cap on |q|, for inverters that reach this active power."""
        return rules.max_reactive_share * kva

    def bounds(self, absorb: "Floats", inject: "Floats") -> tuple["Floats", "Floats"]:
        """The lowest and highest setpoint, from the most that each may absorb and inject."""
        return (-absorb, inject) if self.is_signed else (0 * inject, inject.clip(max=absorb))

    def text_columns(self, setpoint: float) -> dict[str, str]:
        """A setpoint as people read it, by column heading. One heading is the unit."""
        return {self.unit: f"{setpoint:{'+' if self.is_signed else ''}z,.2f}"}

    def export_columns(
        self, setpoint: float, rules: Rules, kva: float = 1.0, rated_kw: float | None = None
    ) -> dict[str, float]:
        """The mode's columns in the exported table: by default, the corners of its curves.

        A standard's curves need the inverter's ratings. Their voltages refer to `nominal_volts`.
        """
        curves = self.curves(setpoint, kva, rules)
        columns: dict[str, float] = {}
        for k, (v_pu, share) in enumerate(curves.volt_var or (), 1):
            columns |= {f"v{k}_pu": v_pu, f"q{k}_kvar": share * kva}
        base_kw = self.watt_base_kw(kva, kva if rated_kw is None else rated_kw)
        for k, (v_pu, share) in enumerate(curves.volt_watt or (), 1):
            columns |= {f"vw{k}_pu": v_pu, f"p{k}_kw": share * base_kw}
        return columns

    def opendss_settings(self, setpoint: float) -> dict[str, float]:
        """The inverter's own properties. A curve is exported as an `InvControl` on top of them."""
        return {"kvar": setpoint * self.constant}

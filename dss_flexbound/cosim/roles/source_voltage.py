"""The source voltage that another federate sends, in whichever form and unit."""

import math
from collections.abc import Sequence

import numpy as np

from dss_flexbound.core.arrays import Complexes
from dss_flexbound.core.errors import FederateError
from dss_flexbound.cosim.link import Link
from dss_flexbound.cosim.study import FeederSpec
from dss_flexbound.cosim.units import SIZES, SOURCE_BY_PHASE, SOURCE_LABELS
from dss_flexbound.cosim.values import Reading
from dss_flexbound.opendss.circuit.source import BALANCED, Source, is_balanced, positive_sequence

_PLAUSIBLE_PU = 0.1, 1.5
_FIRST_PU = 0.8, 1.2
"""Where the first value in volts must lie. That is too narrow for both bases to fit."""
_SAME_PU = 1e-9


class SourceVoltage:
    """Holds the newest value, as three phasors in pu of the source."""

    def __init__(self, link: Link, spec: FeederSpec, source: Source) -> None:
        self._link, self._spec, self._source = link, spec, source
        self._readings: dict[str, Reading] = {}
        self._base_volts: float | None = None
        self._is_between_lines = False
        self._newest: Complexes | None = None
        self._applied: Complexes | None = None

    def listen(self) -> bool:
        """True if a value has come that the source does not have yet."""
        link, feeder = self._link, self._spec.name
        news = {label: each for label in SOURCE_LABELS if (each := link.reading(label, feeder))}
        if news:
            self._readings |= news
            try:
                self._newest = self._spec.tap_ratio * self._phasors_pu()
            except ValueError as error:
                said = "; ".join(map(str, self._readings.values()))
                raise FederateError(f"Cannot use the source voltage ({said}): {error}.") from None
        if self._newest is None:
            return False
        if self._applied is None:
            own_pu = self._source.set_pu * BALANCED
            return not np.allclose(self._newest, own_pu, rtol=0, atol=_SAME_PU)
        return not np.allclose(self._newest, self._applied, rtol=0, atol=_SAME_PU)

    def apply(self) -> None:
        """Outside a hold, once `listen` has found a new value."""
        assert self._newest is not None
        rules, view = self._spec.solver, self._spec.view
        moves = rules.source_uncertainty or view.source_noise
        if moves and rules.max_boundary_kvar is not None and not is_balanced(self._newest):
            raise FederateError(
                "Three unequal source voltages cannot be combined with max_boundary_kvar and an "
                "uncertain source. Remove that limit, or source_uncertainty and source_noise."
            )
        self._source.set_phasors(self._newest)
        self._applied = self._newest

    def _phasors_pu(self) -> Complexes:
        readings = self._readings
        if list(readings) == ["source_voltage"]:
            parts = [(readings["source_voltage"], _voltages(readings["source_voltage"].values))]
        elif set(readings) == set(SOURCE_BY_PHASE):
            parts = [(readings[key], _voltages(readings[key].values)) for key in SOURCE_BY_PHASE]
            if any(len(values) != 1 for _, values in parts):
                raise ValueError("the key of a phase takes one magnitude or one phasor")
        else:
            raise ValueError(f"send either source_voltage, or all of {', '.join(SOURCE_BY_PHASE)}")
        if len(in_pu := {reading.unit == "pu" for reading, _ in parts}) > 1:
            raise ValueError("give all phases in pu, or all in volts")
        sizes = SIZES["source_voltage"]
        values = np.array([value * sizes[each.unit] for each, values in parts for value in values])
        if not np.isfinite(values).all() or (np.isrealobj(values) and (values < 0).any()):
            raise ValueError("a magnitude must be finite and positive")
        is_pu = in_pu.pop()
        return _as_phases(
            values if is_pu else values / self._base_for(float(np.abs(values).mean())),
            self._is_between_lines,
        )

    def _base_for(self, volts: float) -> float:
        """The first value decides, so a later sag cannot pass for a voltage to neutral."""
        if self._base_volts is None:
            given_kv = self._spec.source_base_kv
            line_volts = 1e3 * (given_kv or self._source.base_kv)
            has_lines = bool(given_kv) or self._source.phases > 1
            bases = [line_volts, line_volts / math.sqrt(3)] if has_lines else [line_volts]
            fitting = [base for base in bases if _FIRST_PU[0] <= volts / base <= _FIRST_PU[1]]
            if not fitting:
                raise ValueError(
                    f"the first value must be within 20% of "
                    f"{' or '.join(f'{base:.0f} V' for base in bases)}. If it is that of a "
                    "transmission bus, give the feeder that bus's source_base_kv"
                )
            self._base_volts = fitting[0]
            self._is_between_lines = has_lines and fitting[0] == line_volts
        return self._base_volts


def _voltages(values: Sequence[float | complex]) -> Sequence[float | complex]:
    """One or three. A vector of two or six numbers holds real and imaginary parts in turn."""
    if len(values) in (1, 3):
        return values
    if len(values) not in (2, 6):
        raise ValueError(f"it has {len(values)} numbers; send one or three magnitudes or phasors")
    if isinstance(values[0], complex):
        # HELICS 3.6's Python package sends twice the length, and the second half is junk.
        return values[: len(values) // 2]
    return [complex(*pair) for pair in zip(values[::2], values[1::2], strict=True)]


def _as_phases(values_pu: Complexes, is_between_lines: bool) -> Complexes:
    """Line to neutral, with the positive sequence at an angle of zero."""
    low, high = _PLAUSIBLE_PU
    if wrong := [pu for pu in np.abs(values_pu) if not low <= pu <= high]:
        raise ValueError(
            f"that is {wrong[0]:.4g} pu, and not between {low} and {high}. A value in V or kV "
            "needs that unit on its publication, or in the study's [units]"
        )
    are_magnitudes = len(values_pu) == 1 or not np.angle(values_pu).any()
    phasors = np.abs(values_pu) * BALANCED if are_magnitudes else values_pu
    if abs(positive_sequence(phasors)) < np.abs(phasors).mean() / 2:
        raise ValueError("its phasors do not follow each other in the order a, b, c")
    if is_between_lines and not is_balanced(phasors):
        if are_magnitudes:
            raise ValueError("unequal line-to-line voltages must come as phasors")
        phasors = (phasors - np.roll(phasors, 1)) / math.sqrt(3)
    return phasors * np.exp(-1j * np.angle(positive_sequence(phasors)))

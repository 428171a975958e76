"""Which of the model's controls may act, and putting back what they moved."""

import re
from contextlib import suppress

import numpy as np

from dss_flexbound.core.arrays import Bools, Ints
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.notes import note

_MECHANICAL = ("RegControl", "CapControl")
_INVERTER = ("InvControl", "ExpControl")
_OTHER = (
    *("SwtControl", "Fuse", "Recloser", "Relay"),
    *("StorageController", "GenDispatcher", "ESPVLControl", "UPFCControl"),
)
NOT_MECHANICAL = _INVERTER + _OTHER
_OFF, _STATIC = -1, 0
_BankState = tuple[list[int], list[bool]]
"""Its steps, and which conductors are closed."""


class Controls:
    """The enabled controls of a circuit, or none if the model has switched controls off."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        acting = engine.setting("ControlMode") != _OFF
        self._found = {
            kind: engine.elements(kind) if acting else {}
            for kind in _MECHANICAL + _INVERTER + _OTHER
        }
        self.mechanical, self.inverter = self._named(_MECHANICAL), self._named(_INVERTER)
        self.inverters_may_act = True
        self._disabled: set[str] = set()
        self._regulators = np.array(list(self._found["RegControl"].values()), dtype=int)
        self._windings = [
            (transformer, int(winding))
            for regulator in self._found["RegControl"]
            for transformer, winding in [engine.properties(regulator, "transformer", "tapwinding")]
        ]
        self._banks = sorted(
            {engine.properties(name, "capacitor")[0] for name in self._found["CapControl"]}
        )

    def governs(self, names: list[str]) -> Bools:
        """Which of these PV systems follow an inverter control. One without a list takes all."""
        listed: set[str] = set()
        for control in self.inverter:
            members = re.findall(r"[^\s,\[\]]+", self._engine.properties(control, "derlist")[0])
            listed.update(member.lower() for member in members or names)
        return np.array([name.lower() in listed for name in names], dtype=bool)

    def remember(self) -> None:
        """Take the present taps and capacitor states as those to return to."""
        self._mode = self._engine.setting("ControlMode")
        self._taps, self._tap_numbers = self._read_taps(), self._read_tap_numbers()
        self._states = self._read_states()
        self._reached = self._taps, self._states

    def spare(self) -> list[str]:
        """Keep from acting those whose memory could not be put back; and notes."""
        self.inverters_may_act = False
        if self._mode == _STATIC and not self._engine.queued_actions():
            return []
        waiting, self.mechanical = self.mechanical, []
        return note("Not let react, because they run on your simulation's clock", waiting)

    def allow(self, *, mechanical: bool, inverter: bool) -> bool:
        """Let only these act, until they have settled; true if that enabled or disabled any."""
        self._engine.configure(ControlMode=_STATIC)
        barred = self._named(_OTHER)
        barred += [] if mechanical else self.mechanical
        barred += [] if inverter else self.inverter
        return self._disable(set(barred))

    def put_back(self) -> int:
        """Undo what regulators and capacitors did, and count their steps."""
        engine = self._engine
        moves = int(np.abs(self._read_tap_numbers() - self._tap_numbers).sum())
        self._reached = self._read_taps(), self._read_states()
        for (steps, _), (before, _) in zip(self._reached[1], self._states, strict=True):
            moves += sum(now != then for now, then in zip(steps, before, strict=True))
        engine.clear_control_queue()
        engine.reset_controls()
        self._move_to(self._taps, self._states)
        return moves

    def redo(self) -> None:
        """Return to where the last `put_back` found them."""
        self._move_to(*self._reached)

    def rewind(self) -> None:
        """Undo an ordinary solve. The controls that `put_back` must not reset are barred first."""
        if self.mechanical:
            self.allow(mechanical=True, inverter=True)
            self.put_back()
            self.restore()
            with suppress(ConvergenceError):  # It would hide the error that ended the hold.
                self._engine.solve(controls=False)

    def restore(self) -> None:
        self._disable(set())
        self._engine.configure(ControlMode=self._mode)

    def _named(self, kinds: tuple[str, ...]) -> list[str]:
        return [name for kind in kinds for name in self._found[kind]]

    def _disable(self, names: set[str]) -> bool:
        changed = names ^ self._disabled
        for name in sorted(changed):
            self._engine.enable(name, name not in names)
        self._disabled = names
        return bool(changed)

    def _move_to(self, taps: list[float], states: list[_BankState]) -> None:
        engine = self._engine
        for winding, now, tap in zip(self._windings, self._read_taps(), taps, strict=True):
            if now != tap:
                engine.set_tap(*winding, tap)
        for bank, now_state, state in zip(self._banks, self._read_states(), states, strict=True):
            if now_state != state:
                engine.set_steps(bank, state[0])
                engine.switch(f"Capacitor.{bank}", state[1])

    def _read_taps(self) -> list[float]:
        return [self._engine.tap(*winding) for winding in self._windings]

    def _read_tap_numbers(self) -> Ints:
        return np.array(self._engine.read("RegControl", self._regulators, "TapNumber"), dtype=int)

    def _read_states(self) -> list[_BankState]:
        engine = self._engine
        return [(engine.steps(b), engine.closed(f"Capacitor.{b}")) for b in self._banks]

"""Which of the model's controls may act, and putting back what they moved."""

from contextlib import suppress

import numpy as np

from dss_flexbound.core.arrays import Bools, Ints
from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.syntax import array, edit_command, items, word

_MECHANICAL_KINDS = ("RegControl", "CapControl")
INVERTER_KINDS = ("InvControl", "ExpControl")
_SWITCH_KINDS = ("SwtControl", "Fuse", "Recloser", "Relay")
OTHER_KINDS = (*_SWITCH_KINDS, "StorageController", "GenDispatcher", "ESPVLControl", "UPFCControl")
OFF, STATIC = -1, 0
_BankState = tuple[list[int], list[bool]]
"""Its steps, and which conductors are closed."""


def enabled_controls(engine: Engine, kinds: tuple[str, ...]) -> list[str]:
    """Also where the model has switched all controls off."""
    return [name for kind in kinds for name in engine.elements(kind)]


def refuse_regulated_autos(engine: Engine) -> None:
    """Call this before a solve. One engine then leaves the tap; the other corrupts its memory."""
    autos = {name.partition(".")[2].lower() for name in engine.elements("AutoTrans")}
    for name in engine.elements("RegControl") if autos else ():
        if (unit := engine.properties(name, "transformer")[0]).lower() in autos:
            raise InputError(
                f"{name} moves AutoTrans.{unit}, which OpenDSS does not simulate reliably. "
                "Disable that control and set the tap, or model the unit as a Transformer."
            )


def followers_of(engine: Engine, control: str) -> list[str]:
    """The inverters under an inverter control. One without a list takes all."""
    listed = items(*engine.properties(control, "derlist"))
    return listed or [*engine.elements("PVSystem"), *engine.elements("Storage")]


class Controls:
    """The enabled controls of a circuit, or none if the model has switched controls off."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        acting = engine.setting("ControlMode") != OFF
        self._found = {
            kind: engine.elements(kind) if acting else {}
            for kind in _MECHANICAL_KINDS + INVERTER_KINDS + OTHER_KINDS
        }
        self.mechanical, self.inverter = self._named(_MECHANICAL_KINDS), self._named(INVERTER_KINDS)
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
        """Which of these inverters follow an inverter control."""
        engine = self._engine
        listed = {each.lower() for name in self.inverter for each in followers_of(engine, name)}
        return np.array([name.lower() in listed for name in names], dtype=bool)

    def reconfigured(self) -> set[str]:
        """The branches whose admittance a control can change, in lower case."""
        switches = self._named(_SWITCH_KINDS)
        names = [self._engine.properties(name, "SwitchedObj")[0] for name in switches]
        names += [f"Transformer.{transformer}" for transformer, _ in self._windings]
        return {name.lower() for name in names}

    def position_commands(self) -> list[str]:
        """They put the taps and the capacitors that have a control where they are now."""
        commands = [
            edit_command(f"Transformer.{transformer}", {"Wdg": winding, "Tap": tap})
            for (transformer, winding), tap in zip(self._windings, self._read_taps(), strict=True)
        ]
        for bank, (steps, closed) in zip(self._banks, self._read_states(), strict=True):
            commands.append(edit_command(name := f"Capacitor.{bank}", {"States": array(steps)}))
            commands += [
                f"{'Close' if is_closed else 'Open'} {word(name)} 1 {conductor}"
                for conductor, is_closed in enumerate(closed, start=1)
            ]
        return commands

    def remember(self) -> None:
        """Take the present taps and capacitor states as those to return to."""
        self._mode = self._engine.setting("ControlMode")
        self._taps, self._tap_numbers = self._read_taps(), self._read_tap_numbers()
        self._states = self._read_states()
        self._reached = self._taps, self._states

    def spare(self) -> list[str]:
        """Keep from acting those whose memory could not be put back; and notes."""
        self.inverters_may_act = False
        if self._mode == STATIC and not self._engine.queued_actions():
            return []
        waiting, self.mechanical = self.mechanical, []
        return note("Not let react, because they run on your simulation's clock", waiting)

    def allow(self, *, mechanical: bool, inverter: bool) -> bool:
        """Let only these act, until they have settled; true if that enabled or disabled any."""
        self._engine.configure(ControlMode=STATIC)
        barred = self._named(OTHER_KINDS)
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

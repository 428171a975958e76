"""Which of the model's controls may act, and putting back what they moved."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property

import numpy as np

from dss_flexbound.core.arrays import Bools, Ints
from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.model.controls import Control, ControlPosition
from dss_flexbound.opendss.controls.direction import Direction, can_turn, directions
from dss_flexbound.opendss.coverage.table import HELD_CONTROLS
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import note
from dss_flexbound.opendss.syntax import array, edit_command, items, word

_MECHANICAL_KINDS = ("RegControl", "CapControl")
INVERTER_KINDS = ("InvControl", "ExpControl")
_SWITCH_KINDS = ("SwtControl", "Fuse", "Recloser", "Relay")
OTHER_KINDS = tuple(kind for kind in HELD_CONTROLS if kind not in INVERTER_KINDS)
OFF, STATIC = -1, 0
_BankState = tuple[list[int], list[bool]]
"""Its steps, and which conductors are closed."""
_Positions = tuple[list[float], list[_BankState]]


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


def regulated_transformers(engine: Engine) -> set[str]:
    """In lower case; also where the model has switched all controls off."""
    units = (engine.properties(name, "transformer")[0] for name in engine.elements("RegControl"))
    return {f"transformer.{unit.lower()}" for unit in units}


def followers_of(engine: Engine, control: str) -> list[str]:
    """The inverters under an inverter control. One without a list takes all."""
    listed = items(*engine.properties(control, "derlist"))
    return listed or [*engine.elements("PVSystem"), *engine.elements("Storage")]


def nearest_steps(controls: Sequence[Control], positions: Sequence[ControlPosition]) -> list[int]:
    """From the operating point to these positions. A control that they leave out has none."""
    by_name = {(each.name, each.winding): each for each in positions}
    steps = []
    for control in controls:
        own = control.present
        other = by_name.get((own.name, own.winding), own)
        if own.tap is None or other.tap is None:
            steps.append(sum(other.states or ()) - sum(own.states or ()))
        else:
            steps.append(round((other.tap - own.tap) / control.tap_step))
    return steps


class Controls:
    """The enabled controls of a circuit, or none if the model has switched controls off."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.read()

    def read(self) -> None:
        """Start afresh from the model as it is now."""
        engine = self._engine
        vars(self).pop("_tap_ranges", None)
        acting = engine.setting("ControlMode") != OFF
        self._found = {
            kind: engine.elements(kind) if acting else {}
            for kind in _MECHANICAL_KINDS + INVERTER_KINDS + OTHER_KINDS
        }
        self.mechanical, self.inverter = self._named(_MECHANICAL_KINDS), self._named(INVERTER_KINDS)
        self.inverters_may_act = True
        self._disabled: set[str] = set()
        self._spared: list[str] = []
        self._turning = [name for name in self._found["RegControl"] if can_turn(engine, name)]
        self.directions: dict[str, Direction] = {}
        """Of the reversible regulators at the operating point; unknown while actions are queued."""
        self.unreadable: set[str] = set()
        """The controls of which nobody can tell when they act."""
        self._moved_by: dict[str, tuple[str, int] | str] = {
            name: (unit, int(winding))
            for name in self._found["RegControl"]
            for unit, winding in [engine.properties(name, "transformer", "tapwinding")]
        }
        self._windings = [
            each for each in dict.fromkeys(self._moved_by.values()) if isinstance(each, tuple)
        ]
        banks = {
            name: engine.properties(name, "capacitor")[0] for name in self._found["CapControl"]
        }
        self._banks, self._moved_by = sorted(set(banks.values())), self._moved_by | banks

    def place_of(self, control: str) -> int:
        """Where `described` has the tap changer or the bank that a control moves."""
        return [*self._windings, *self._banks].index(self._moved_by[control])

    def governs(self, names: list[str]) -> Bools:
        """Which of these inverters follow an inverter control."""
        engine = self._engine
        listed = {each.lower() for name in self.inverter for each in followers_of(engine, name)}
        if not listed:
            return np.zeros(len(names), dtype=bool)
        return np.array([name.lower() in listed for name in names], dtype=bool)

    def held(self, curves: Mapping[str, object], chosen: Collection[str]) -> tuple[str, ...]:
        """The controls that could answer a dispatch, and whose reaction is not followed.

        `curves` has those of the PV systems under inverter controls, or as text why one has none.
        The inverters that are `chosen` get a setpoint in place of their control's.
        """
        names = [name for name in self._named(OTHER_KINDS) if not name.startswith("SwtControl.")]
        if self.inverter:
            known = (name for name, each in curves.items() if not isinstance(each, str))
            followed = {name.lower() for name in (*known, *chosen)}
            names += [
                name
                for name in self.inverter
                if not followed.issuperset(map(str.lower, followers_of(self._engine, name)))
            ]
        return (*names, *self._spared)

    def switched_off(self) -> list[str]:
        """The regulator and capacitor controls that the model has, but does not let act."""
        every = (name for kind in _MECHANICAL_KINDS for name in self._engine.objects(kind))
        acting = {name.lower() for name in self._named(_MECHANICAL_KINDS)}
        return [name for name in every if name.lower() not in acting]

    def reconfigured(self) -> set[str]:
        """The branches whose admittance a control can change, in lower case."""
        switches = self._named(_SWITCH_KINDS)
        names = [self._engine.properties(name, "SwitchedObj")[0] for name in switches]
        return {name.lower() for name in names} | regulated_transformers(self._engine)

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

    def remember(self) -> tuple[ControlPosition, ...]:
        """Take the present taps and capacitor states as the operating point's, and return them."""
        self._mode = self._engine.setting("ControlMode")
        self._taps, self._states = self._reached = self._read_taps(), self._read_states()
        self._steps = np.zeros(len(self._taps) + len(self._states), dtype=int)
        waiting = self._turning and self._engine.queued_actions()
        self.directions = self._turned = {} if waiting else self._face(None)
        self.described = tuple(map(self._describe, range(len(self._steps))))
        return tuple(each.present for each in self.described)

    def hold_at(self, steps: Ints) -> None:
        """Move each of `described` so many steps from the operating point."""
        if not (steps.any() or self._steps.any()):
            self._reached, self._turned = (self._taps, self._states), self.directions
            return
        positions = [
            each.position(k) for each, k in zip(self.described, steps.tolist(), strict=True)
        ]
        taps, count = [each.tap for each in positions if each.tap is not None], len(self._taps)
        states = [
            (list(each.states or ()), [any(each.states or ())] * len(own[1])) if k else own
            for each, own, k in zip(positions[count:], self._states, steps[count:], strict=True)
        ]
        self._reached = np.where(steps[:count], taps, self._taps).tolist(), states
        if (steps != self._steps).any():
            self._move_to(*self._reached)
            self._steps = steps

    def limit_tap_changes(self, undo: ExitStack) -> None:
        """Have regulators move one step at a time, as real ones do, until `undo` closes."""
        for name in self._found["RegControl"]:
            if (own := int(*self._engine.properties(name, "MaxTapChange"))) > 1:
                self._engine.edit(name, "MaxTapChange", 1)
                undo.callback(self._engine.edit, name, "MaxTapChange", own)

    def spare(self) -> list[str]:
        """Keep from acting those whose memory could not be put back; and notes."""
        self.inverters_may_act = False
        if self._mode == STATIC and not self._engine.queued_actions():
            return []
        self._spared, self.mechanical = self.mechanical, []
        remark = "Not let react, because they run on your simulation's clock"
        return note(remark, self._spared, "held")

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
        self._reached = self._read_taps(), self._read_states()
        moves = int(np.abs(self._steps_to(self._reached) - self._steps).sum())
        if engine.queued_actions():  # A reset also ends a bank's dead time, so it is not a habit.
            engine.clear_control_queue()
            engine.reset_controls()
        self._move_to(self._taps, self._states)
        if self.directions and not self._disabled.intersection(self.directions):
            self._turned = self._face(self.directions)
        self._steps = 0 * self._steps
        return moves

    def redo(self) -> None:
        """Return to where the last flow had them."""
        self._move_to(*self._reached)
        if self._turned:
            self._face(self._turned)

    def rewind(self) -> None:
        """Undo an ordinary solve. The controls that `put_back` must not reset are barred first."""
        if self.mechanical:
            self.allow(mechanical=True, inverter=True)
            self.put_back()
            self.restore()
            if self._reached == (self._taps, self._states) and not self._named(OTHER_KINDS):
                return
            with suppress(ConvergenceError):  # It would hide the error that ended the hold.
                self._engine.solve(controls=False)

    def release(self) -> None:
        """Go back to the operating point."""
        if self._steps.any():
            self._move_to(self._taps, self._states)

    def restore(self) -> bool:
        """Let all act as the model says; true if that enabled any."""
        self._engine.configure(ControlMode=self._mode)
        return self._disable(set())

    def _named(self, kinds: tuple[str, ...]) -> list[str]:
        return [name for kind in kinds for name in self._found[kind]]

    def _face(self, wanted: Mapping[str, Direction] | None) -> dict[str, Direction]:
        """Turn the reversible regulators as `wanted`, and return how they were found."""
        enabled = [name for name in self._named(tuple(self._found)) if name not in self._disabled]
        return directions(self._engine, self._turning, enabled, wanted)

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

    def _steps_to(self, positions: _Positions) -> Ints:
        """From the operating point."""
        sizes = [step for step, _, _ in self._tap_ranges]
        taps = (np.array(positions[0]) - self._taps) / sizes
        closed = [
            _closed(now) - _closed(own) for now, own in zip(positions[1], self._states, strict=True)
        ]
        return np.r_[taps.round(), closed].astype(int)

    @cached_property
    def _tap_ranges(self) -> list[tuple[float, float, float]]:
        """The step, the lowest tap and the highest of each winding."""
        found = []
        for unit, winding in self._windings:
            self._engine.tap(unit, winding)  # It selects the winding.
            texts = self._engine.properties(f"Transformer.{unit}", "mintap", "maxtap", "numtaps")
            least, most, count = map(float, texts)
            found.append((max(most - least, 1e-9) / max(count, 1), least, most))
        return found

    def _describe(self, k: int) -> Control:
        engine, count = self._engine, len(self._taps)
        owners = [name for name in self._moved_by if self.place_of(name) == k]
        if k >= count:
            state, name = self._states[k - count], f"Capacitor.{self._banks[k - count]}"
            states = tuple(each * all(state[1]) for each in state[0])
            present = ControlPosition(name=name, states=states)
            return Control(present, 0.0, -sum(states), len(states) - sum(states))
        (unit, winding), tap, (step, least, most) = (
            self._windings[k],
            self._taps[k],
            self._tap_ranges[k],
        )
        blocked = not any(int(*engine.properties(name, "MaxTapChange")) for name in owners)
        down, up = (
            max(int(room / step + 1e-6), 0) * (not blocked) for room in (tap - least, most - tap)
        )
        present = ControlPosition(name=f"Transformer.{unit}", winding=winding, tap=tap)
        return Control(present, step, -down, up)

    def _read_states(self) -> list[_BankState]:
        engine = self._engine
        return [(engine.steps(b), engine.closed(f"Capacitor.{b}")) for b in self._banks]


def _closed(state: _BankState) -> int:
    """How many of a bank's steps are in service."""
    return sum(state[0]) * all(state[1])

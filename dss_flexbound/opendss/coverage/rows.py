"""The four things that the promise can make of a property or an option."""

from dataclasses import dataclass
from typing import Literal

from dss_flexbound.opendss.syntax import is_yes

Treatment = Literal["modelled", "no effect", "held", "refused"]


@dataclass(frozen=True)
class Row:
    """Properties of one class, or options of `Set`, that are treated alike.

    A held or refused row that is neither `whole` nor has `unless` is not looked for: it counts only
    together with another row, or the code that reads it says so itself.
    """

    treatment: Treatment
    names: tuple[str, ...]
    reason: str = ""
    unless: tuple[str, ...] = ()
    """The values that are covered all the same, the default among them."""
    whole: bool = False
    """Whether any enabled element of the class counts as a use."""

    def covers(self, text: str) -> bool:
        """Whether a value is among `unless`. EPRI's engine may report it as it was typed."""
        text = text.strip("[]()\"' ").lower()
        return any(_is_spelling(text, value.lower()) for value in self.unless)


def modelled(names: str) -> Row:
    """The promise covers them: through Y, a device's law, or OpenDSS's own flows in the check."""
    return Row("modelled", tuple(names.split()))


def no_effect(names: str) -> Row:
    """They do not change a steady state at the model's frequency."""
    return Row("no effect", tuple(names.split()))


def held(names: str, reason: str, unless: tuple[str, ...] = (), *, whole: bool = False) -> Row:
    """They stay as they are at the operating point, and a result that rests on that says so."""
    return Row("held", tuple(names.split()), reason, unless, whole)


def refused(names: str, reason: str, unless: tuple[str, ...] = (), *, whole: bool = False) -> Row:
    """A model that uses them gets an `InputError`."""
    return Row("refused", tuple(names.split()), reason, unless, whole)


def _is_spelling(text: str, value: str) -> bool:
    if value == "no":
        return not is_yes(text)
    if value == "none":
        return value.startswith(text)
    try:
        return float(text or 0) == float(value)
    except ValueError:
        return bool(text) and value.startswith(text)

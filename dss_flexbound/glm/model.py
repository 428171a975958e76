"""The objects of a GridLAB-D model, and typed access to their properties."""

import re
from dataclasses import dataclass, field

from dss_flexbound.core.errors import InputError
from dss_flexbound.glm.quantities import quantity
from dss_flexbound.glm.tokens import Place, Token


class Unconvertible(InputError):
    """Valid GridLAB-D that has no counterpart here. The object is left out, and named."""


@dataclass(eq=False)
class Object:
    kind: str
    name: str
    place: Place
    model: "GlmModel" = field(repr=False)
    properties: dict[str, Token] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __contains__(self, key: str) -> bool:
        return key in self.properties

    def error(self, key: str, message: str) -> InputError:
        if key not in self:
            return self.place.error(f"{self} has no `{key}`. Add it.")
        text, place = self.properties[key]
        return place.error(f"`{key} {text[:80]}` of {self} {message}.")

    def text(self, key: str, default: str | None = None) -> str:
        if key in self:
            return self.properties[key].text
        if default is None:
            raise self.error(key, "is missing")
        return default

    def choice(self, key: str, *choices: str, default: str | None = None) -> str:
        value = self.text(key, default).upper()
        if value not in choices:
            raise self.error(key, f"is unknown. Choose from {', '.join(choices)}")
        return value

    def phases(self, key: str = "phases", default: str | None = None) -> str:
        """Some of the letters ABCNDSG, in that order."""
        letters = set(self.text(key, default).upper()) - set("| ")
        if not letters <= set("ABCNDSG12"):
            raise self.error(key, "is unknown. Use the letters A, B, C, N, D and S")
        return "".join(letter for letter in "ABCNDSG" if letter in letters)

    def phasor(self, key: str, unit: str = "pu", default: complex = 0j) -> complex:
        if key not in self:
            return default
        text = self.text(key)
        try:
            return quantity(text, unit)
        except ValueError as error:
            words = re.findall(r"[A-Za-z_][\w-]*", text)
            if "(" in text or any(
                w in self.model.schedules or w in self.model.index for w in words
            ):
                raise Unconvertible(f"`{key}` follows a schedule, a player or a formula") from None
            raise self.error(key, str(error)) from None

    def real(self, key: str, unit: str = "pu", default: float = 0.0) -> float:
        value = self.phasor(key, unit, default)
        if value.imag:
            raise self.error(key, "is complex. Give a real number")
        return value.real

    def positive(self, key: str, unit: str = "pu", default: float = 0.0) -> float:
        value = self.real(key, unit, default)
        if value <= 0:
            raise self.error(key, "is not positive. Give a number above 0")
        return value

    def target(self, key: str, *kinds: str) -> "Object":
        """The object that a property refers to, which must be of one of `kinds` if any is given."""
        found = self.model.index.get(self.text(key), [])
        if not found:
            raise self.error(key, "refers to no object. Check the name")
        if len(found) > 1:
            raise self.error(key, f"fits {len(found)} objects. Give each a name of its own")
        if kinds and found[0].kind not in kinds:
            raise self.error(key, f"is a {found[0].kind}. Give a {kinds[0]}")
        return found[0]


@dataclass
class GlmModel:
    objects: list[Object] = field(default_factory=list)
    index: dict[str, list[Object]] = field(default_factory=dict)
    """By name, and by `class:id`."""
    schedules: set[str] = field(default_factory=set)
    settings: dict[str, Token] = field(default_factory=dict)
    """Of the powerflow module."""
    notes: list[str] = field(default_factory=list)

    def of_kind(self, *kinds: str) -> list[Object]:
        return [item for item in self.objects if item.kind in kinds]

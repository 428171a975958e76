"""Names and values that older versions of OpenDSS took, in the words of today's."""

import re
from collections.abc import Iterator, Sequence

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.script.vocabulary import properties, spelt_out
from dss_flexbound.opendss.syntax import Field, array, fields, is_yes

MOST_FUSE_PHASES = 4
"""OpenDSS keeps a fuse's states in a block of memory that holds no more."""
_KVAR_LIMITS = ("kvarMax", "kvarMaxAbs")
_RENAMED: dict[str, dict[str, tuple[str, ...]]] = {
    "pvsystem": {"pctPmpp": ("%Pmpp",), "kvarLimit": _KVAR_LIMITS},
    "storage": {"kvarLimit": _KVAR_LIMITS},
}
_REMOVED: dict[str, dict[str, float | None]] = {
    "storagecontroller": {
        **dict.fromkeys(("PFTarget", "PFBand")),  # They acted only with VarDispatch.
        **{"VarDispatch": 0, "%Ratekvar": 0, "%Participation": 100},
    },
    "storage": {"%Idlingkvar": None},  # Both engines take it, and do nothing.
}
"""With the one value at which each had no effect, or None if any will do."""
_REFERENCES = ("varaval_watts", "varmax_vars", "varmax_watts")
_NUMBERED_CLASS = re.compile(r"\b(pvsystem|storage|invcontrol|storagecontroller)2(?=\.)", re.I)
_CLASSES = ("pvsystem", "storage", "invcontrol", "storagecontroller")


def has_changed(kind: str) -> bool:
    """Whether older scripts describe elements of this class in other words."""
    return kind.removesuffix("2") in _CLASSES


class Translator:
    """Translates one model, and remembers what it did."""

    def __init__(self) -> None:
        self._changes: dict[str, None] = {}
        self.watt_priority: bool | None = None
        """What the last `VV_RefReactivePower` asked of its inverters. It is now their property."""

    def notes(self) -> list[str]:
        changes = "; ".join(self._changes)
        return [f"Written for an older OpenDSS, and translated: {changes}."] if changes else []

    def names(self, text: str) -> str:
        """Version 8 had today's inverter classes beside the old ones, with a 2 after the name."""
        for kind in _NUMBERED_CLASS.findall(text):
            self._changes[f"{kind}2 as {kind}"] = None
        return _NUMBERED_CLASS.sub(r"\1", text)

    def settings(self, kind: str, given: Sequence[Field]) -> Iterator[Field]:
        for field in given:
            if field.name and kind in _CLASSES:
                yield from self._setting(kind, field)
            elif (kind, field.name) == ("fuse", "action"):
                yield self._fuse_state(field.value)
            elif kind == "xfmrcode" and field.name.startswith("xs"):
                yield from _reactances(field)
            else:
                yield field

    def _setting(self, kind: str, field: Field) -> list[Field]:
        name = spelt_out(field.name, properties(kind)) or field.name
        for old, new in _RENAMED.get(kind, {}).items():
            if old.lower().startswith(name) and name not in properties(kind):
                self._changes[f"{old} as {' and '.join(new)}"] = None
                return [Field(each.lower(), field.written) for each in new]
        for old, harmless in _REMOVED.get(kind, {}).items():
            if old.lower().startswith(name):
                if harmless is not None and _number(field.value) != harmless:
                    raise _no_counterpart(f"{old}={field.value}")
                self._changes[f"{old} left out, as it has no effect"] = None
                return []
        if name == "model" and field.value.isdecimal() and int(field.value) not in (1, 2, 3):
            # Every version ran an unknown model at constant power.
            self._changes[f"model={field.value} of PV or storage as model=1"] = None
            return [Field(name, "1")]
        if name == "vv_refreactivepower":
            return [self._reference(field.value)]
        if (kind, name, field.value.lower()) == ("invcontrol", "mode", "fixedpf"):
            raise _no_counterpart("mode=FIXEDPF")
        if name == "derlist":
            _refuse_bare_names(field.value)
        if name in ("derlist", "element"):
            return [Field(field.name, self.names(field.written))]
        return [field]

    def _fuse_state(self, action: str) -> Field:
        """`action` writes six states into room for three, and so damages the engine's heap."""
        if not (state := {"o": "open", "c": "closed"}.get(action[:1].lower())):
            raise InputError(f"A fuse has no action {action[:40]!r}. Write open or close.")
        self._changes["a fuse's action as its state"] = None
        return Field("state", array([state] * MOST_FUSE_PHASES))

    def _reference(self, value: str) -> Field:
        if not (old := spelt_out(value.lower(), _REFERENCES)):
            choices = ", ".join(_REFERENCES).upper()
            raise InputError(f"VV_RefReactivePower has no value {value!r}. Write one of {choices}.")
        reference, priority = old.upper().split("_")
        self.watt_priority = priority == "WATTS"
        also = " and WattPriority" if self.watt_priority else ""
        change = f"VV_RefReactivePower={old.upper()} as RefReactivePower={reference}{also}"
        self._changes[change] = None
        return Field("refreactivepower", reference)


def _reactances(field: Field) -> list[Field]:
    """`XSCArray` of two or three windings by name, since EPRI's engine crashes on a code's."""
    given = re.findall(r"[^\s,|]+", field.value)
    if len(given) not in (1, 3) or "=" in field.value:
        return [field]
    return list(map(Field, ("xhl", "xht", "xlt"), given))


def with_curve_multiplier(text: str) -> str:
    """A fuse's command for EPRI's engine, in which `RatedCurrent` no longer scales the curve."""
    rated = [each.written for each in fields(text) if each.name == "ratedcurrent"]
    return f"{text} curvemultiplier={rated[-1]}" if rated else text


def _refuse_bare_names(der_list: str) -> None:
    """opendssdirect would crash."""
    for name in re.findall(r""""[^"]*"|'[^']*'|[^\s,]+""", der_list):
        if "." not in name and "=" not in der_list:
            raise InputError(
                f"DERList names {name} without its class. Write PVSystem.{name} or Storage.{name}."
            )


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return is_yes(text)


def _no_counterpart(setting: str) -> InputError:
    return InputError(
        f"`{setting}` is from an older OpenDSS, and today's has nothing that does the same. "
        "Remove it, and give the devices their `pf` or `kvar`, or an InvControl."
    )

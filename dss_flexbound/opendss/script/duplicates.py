"""Elements of one name, which `Set AllowDuplicates=yes` lets a script make."""

from collections import Counter

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.notes import listed, note
from dss_flexbound.opendss.script.vocabulary import GENERAL_CLASSES, METER_CLASSES
from dss_flexbound.opendss.syntax import word

_NEVER_EXPORTED = ("load", "line", *METER_CLASSES)


class Duplicates:
    """Gives each a name of its own. The first keeps the name, as OpenDSS finds only that one."""

    def __init__(self) -> None:
        self.allowed = False
        self._made = Counter(["vsource.source"])
        self._renamed: dict[str, str] = {}

    def name_for(self, element: str) -> str:
        """Of a new element."""
        key = element.lower()
        self._made[key] += 1
        if self._made[key] == 1 or not self.allowed or key.partition(".")[0] in GENERAL_CLASSES:
            return element
        self._renamed[name := f"{element}_duplicate{self._made[key]}"] = element
        return name

    def notes(self) -> list[str]:
        remark = "Named anew, as the model has another of their name. Scripts we write use these"
        return note(remark, list(self._renamed))

    def guards(self) -> list[str]:
        """Commands that fail in the model as it was, where an edit would be lost without a word."""
        return [
            f"Select {word(name)}  ! Give the later {own} this name in your model."
            for name, own in self._renamed.items()
            if name.partition(".")[0].lower() not in _NEVER_EXPORTED
        ]


def refuse_duplicates(engine: Engine) -> None:
    """In a live circuit, where they cannot be told apart."""
    kinds = (k for k in engine.classes() if k.lower() not in (*GENERAL_CLASSES, *METER_CLASSES))
    counts = Counter(name for kind in kinds for name in engine.objects(kind))
    if doubled := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            f"Several elements share a name (AllowDuplicates): {listed(doubled)}. "
            "Give each its own, or give the path of the script."
        )

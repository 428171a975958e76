"""Names that OpenDSS can hold, and that cannot be read as anything but a name."""

import re
from collections.abc import Iterable

from dss_flexbound.glm.model import Object

_UNSAFE = re.compile(r"[^A-Za-z0-9_-]")


def safe(name: str) -> str:
    return _UNSAFE.sub("_", name) or "_"


class Names:
    """One namespace. OpenDSS ignores letter case, and GridLAB-D does not."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def claim(self, wanted: str) -> str:
        name = stem = safe(wanted)
        number = 1
        while name.lower() in self._taken:
            number += 1
            name = f"{stem}_{number}"
        self._taken.add(name.lower())
        return name

    def claim_all(self, items: Iterable[Object]) -> dict[Object, str]:
        """Names that need no change go first, so that no changed name displaces one."""
        ordered = sorted(items, key=lambda item: safe(item.name) != item.name)
        return {item: self.claim(item.name) for item in ordered}

"""GridLAB-D feeders as OpenDSS scripts."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.output import replace_file, writing
from dss_flexbound.glm.convert import ONLY_OBSERVES, convert
from dss_flexbound.glm.parser import parse
from dss_flexbound.glm.tokens import Scanner


@dataclass(frozen=True)
class Imported:
    master: Path
    """The OpenDSS script."""
    buses: dict[str, str]
    """The bus of each GridLAB-D node. A child node is on its parent's bus."""
    skipped: dict[str, tuple[str, ...]]
    """The objects that were not converted, by reason."""
    warnings: tuple[str, ...]

    @property
    def lost(self) -> int:
        """How many of the skipped objects are more than recorders and the like."""
        return sum(len(items) for why, items in self.skipped.items() if why != ONLY_OBSERVES)


def import_glm(
    path: str | PathLike[str], out: str | PathLike[str], *, overwrite: bool = False
) -> Imported:
    """Convert a GridLAB-D feeder to `out`/Master.dss.

    A different Master.dss that is already there is replaced only with `overwrite`.
    """
    conversion = convert(parse(Path(path)), Path(path))
    master = Path(out) / "Master.dss"
    _write(master, conversion.text.encode("ascii"), overwrite)
    return Imported(master, conversion.buses, conversion.skipped, conversion.warnings)


def source_words(path: Path) -> list[str]:
    """All that the conversion of a file depends on, at a fraction of its cost."""
    scanner = Scanner()
    words = [token.text for token in scanner.scan(path)]
    return [path.stem, *words, *(f"{key}={value}" for key, value in scanner.macros.items())]


def _write(master: Path, data: bytes, overwrite: bool) -> None:
    with writing(master):
        if master.exists() and not overwrite:
            if master.is_file() and master.read_bytes() == data:
                return
            raise InputError(f"{master} exists. Choose another folder, or give --overwrite.")
    replace_file(master, data)

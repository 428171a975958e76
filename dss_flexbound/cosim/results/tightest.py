"""Keep the result of the interval in which a feeder held back the most, for the report."""

from pathlib import Path

from dss_flexbound.core.io.output import replace_file
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.results.result import Result
from dss_flexbound.cosim.results.folder import tightest_path
from dss_flexbound.methods.snapshots import with_snapshot
from dss_flexbound.opendss.circuit.feeder import Feeder


class Tightest:
    """Each new record replaces the file, so a run that breaks off has one too."""

    def __init__(self, folder: Path, name: str, feeder: Feeder) -> None:
        self._path, self._feeder = tightest_path(folder, name), feeder
        self._record: tuple[bool, float, float] | None = None

    def consider(self, result: Result, plant: Plant, time_s: int) -> None:
        """A checked range beats any other. Where nothing is held back, the widest counts."""
        held_back_kw = result.available_plus_kw - result.available_minus_kw - result.width_kw
        rank = result.passed, round(held_back_kw, 1), round(result.width_kw, 1)
        if self._record is None or rank > self._record:
            self._record = rank
            result = with_snapshot(result, plant, self._feeder, time_s)
            replace_file(self._path, f"{result.to_json()}\n".encode())

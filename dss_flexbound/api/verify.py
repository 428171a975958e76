"""From a result to the verdict of an independent search."""

from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dss_flexbound.core.results.matching import options_of, read_result
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.options import EngineName
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.opendss.syntax import edit_command
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.conclusion import conclude
from dss_flexbound.verifier.unbalance import OwnUnbalance
from dss_flexbound.verifier.verdict import Verdict


def verify(
    feeder: str | PathLike[str] | Any,
    result: Result | str | PathLike[str],
    engine: EngineName | None = None,
) -> Verdict:
    """Search for a split of the result's range that breaks its promise in OpenDSS.

    `feeder` is as in `solve`, and `result` is a `Result` or the path of its JSON. Nothing is
    written to disk. Raises `InputError` if the result cannot be read, or is another feeder's.
    A script runs on `engine`: by default the result's own, if that is installed.
    """

    result = read_result(result)
    options = options_of(result)
    opened = Feeder.reopen(feeder, options, engine)
    model = Path(feeder) if isinstance(feeder, str | PathLike) else None
    additions, edits = opened.prepare(options), Edits(opened.engine)
    with opened.hold(options) as plant, threadpool_limits(1):
        replays = [
            Replay(opened.engine, edits, plant.point, [*additions, *more], model)
            for more in ([], _one_tap_at_a_time(opened.engine))
        ]
        return conclude(OwnUnbalance(plant), Claim.of(result, plant.point), replays)


def _one_tap_at_a_time(engine: Engine) -> list[str]:
    return [
        edit_command(name, {"MaxTapChange": 1})
        for name in engine.elements("RegControl")
        if int(*engine.properties(name, "MaxTapChange")) > 1
    ]

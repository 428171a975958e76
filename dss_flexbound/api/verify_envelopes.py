"""From envelopes to the verdict of an independent search."""

from collections.abc import Callable
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.settings.options import EngineName
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.intervals import held_in_turn
from dss_flexbound.opendss.devices.storage import stored_kwh
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.handover import Handover
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.opendss.syntax import edit_command
from dss_flexbound.verifier.envelope_conclusion import Conclusion
from dss_flexbound.verifier.envelope_verdict import EnvelopeVerdict
from dss_flexbound.verifier.readings import OwnReadings


def verify_envelopes(
    feeder: str | PathLike[str] | Any,
    envelopes: Envelopes,
    engine: EngineName | None,
    progress: Callable[[int, int], object] | None,
) -> EnvelopeVerdict:
    options, intervals = envelopes.options, envelopes.intervals
    model = Path(feeder) if isinstance(feeder, str | PathLike) else None
    if not any(each.passed for each in intervals):
        raise InputError("No interval is secure or degraded, so there is no promise to verify.")
    if options.controls == "live":
        raise InputError("Envelopes with controls=live cannot be verified. Use frozen or optimal.")
    if envelopes.follows_shapes and model is None:
        raise InputError(
            "These envelopes follow the shapes, and the clock of a live circuit is yours. "
            "Give the path of the script."
        )
    opened, conclusion = Feeder.reopen(feeder, options, engine), Conclusion(envelopes)
    additions, edits = opened.prepare(options), Edits(opened.engine)
    times_s, follows = [each.time_s for each in intervals], envelopes.follows_shapes
    plants = held_in_turn(opened, options, times_s, envelopes.step_s, follows_shapes=follows)
    with closing(plants), threadpool_limits(1):  # type: ignore[type-var]
        for done, (plant, interval) in enumerate(zip(plants, intervals, strict=True)):
            if progress:
                progress(done, len(intervals))
            if interval.passed:
                clock = _clock(opened.engine, interval.time_s) if follows else []
                replay = Replay(opened.engine, edits, plant.point, [*additions, *clock], model)
                handover = Handover(opened.engine, edits, plant, [*additions, *clock], model)
                conclusion.check(OwnReadings(plant), interval, replay, handover)
            opened.carry(interval.control_positions or ())
    if progress:
        progress(len(intervals), len(intervals))
    return conclusion.verdict()


def _clock(engine: Engine, time_s: int) -> list[str]:
    """The commands that take the model to this time, with the energy that storage then holds."""
    stored = stored_kwh(engine, engine.elements("Storage"))
    energy = [edit_command(name, {"kWhStored": kwh}) for name, kwh in stored.items()]
    modes = [f"Set {key}={engine.command(f'Get {key}')}" for key in ("Mode", "ControlMode")]
    return [*modes, f"Set Hour={time_s // 3600} Sec={time_s % 3600}", *energy]

"""From a result to the verdict of an independent search."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, overload

import numpy as np
from threadpoolctl import threadpool_limits

from dss_flexbound.api.verify_envelopes import verify_envelopes
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.plant import Plant, plant_for
from dss_flexbound.core.results.envelope_folder import is_envelope_path, read_envelopes
from dss_flexbound.core.results.envelopes import Envelopes
from dss_flexbound.core.results.matching import options_of, read_result
from dss_flexbound.core.results.proof import Proof
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.options import EngineName
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.export.edits import Edits
from dss_flexbound.opendss.export.handover import Handover
from dss_flexbound.opendss.export.replay_script import Replay
from dss_flexbound.opendss.syntax import edit_command
from dss_flexbound.verifier.claim import Claim
from dss_flexbound.verifier.conclusion import conclude
from dss_flexbound.verifier.envelope_verdict import EnvelopeVerdict
from dss_flexbound.verifier.readings import OwnReadings
from dss_flexbound.verifier.verdict import Verdict


@overload
def verify(
    feeder: str | PathLike[str] | Any,
    result: Envelopes,
    engine: EngineName | None = None,
    *,
    prove: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> EnvelopeVerdict: ...
@overload
def verify(
    feeder: str | PathLike[str] | Any,
    result: Result,
    engine: EngineName | None = None,
    *,
    prove: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> Verdict: ...
@overload
def verify(
    feeder: str | PathLike[str] | Any,
    result: str | PathLike[str],
    engine: EngineName | None = None,
    *,
    prove: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> Any: ...
def verify(
    feeder: str | PathLike[str] | Any,
    result: Result | Envelopes | str | PathLike[str],
    engine: EngineName | None = None,
    *,
    prove: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> Verdict | EnvelopeVerdict:
    """Search for a split of a range, or a use of envelopes, that breaks the promise in OpenDSS.

    `feeder` is as in `solve`. `result` is a `Result` or the path of its JSON, which give a
    `Verdict`, or `Envelopes` or their folder or CSV file, which give an `EnvelopeVerdict`. Nothing
    is written to disk. Raises `InputError` if the result cannot be read, or is another feeder's.
    A script runs on `engine`: by default the result's own, if that is installed.
    With `prove`, the verdict's `answer` says whether a range is proved, broken or undecided.
    `progress` is called with the intervals of envelopes that are done, and their number.
    """
    if isinstance(result, Envelopes) or (
        isinstance(result, str | PathLike) and is_envelope_path(result)
    ):
        if prove:
            raise InputError(
                "`prove` (--prove) is for a range, and not for envelopes. Leave it out."
            )
        return verify_envelopes(feeder, read_envelopes(result), engine, progress)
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
        handover = Handover(opened.engine, edits, plant, additions, model)
        claim = Claim.of(result, plant.point)
        verdict, promise = conclude(OwnReadings(plant), claim, replays, handover)
        if not prove:
            return verdict
        if not verdict.passed:
            return _answered(verdict, claim, None)
        held = plant_for(plant, options, result.control_positions or ())
        return _answered(verdict, claim, _proof_of(claim, held, promise))


def _proof_of(claim: Claim, plant: Plant, promise: Monitored) -> Proof:
    from dss_flexbound.proof.claim import proved_part

    # The limits are the verdict's. The rows are the plant's, as a current's depends on the taps.
    monitored = replace(
        plant.point.monitored, undispatched=promise.undispatched, allowance_pu=promise.allowance_pu
    )
    headroom_kw = np.array([each.room_kw for each in claim.splits])
    range_kw = np.array([each.limit_kw for each in claim.splits])
    return proved_part(plant, monitored, claim.setpoints, headroom_kw, range_kw)


def _answered(verdict: Verdict, claim: Claim, proof: Proof | None) -> Verdict:
    """There is no `proof` of a range that the search has broken."""
    if proof is None:
        answer = "broken"
    else:
        # The proof is about the search's model of the feeder.
        applies = verdict.engines_agree and claim.is_modelled
        is_whole = applies and proof.share == 1 and not proof.obstacles
        answer = "proved" if is_whole else "undecided"
    notes = verdict.notes
    if claim.result.proved and answer != "proved":
        notes += (f"The result calls itself proved, but its range is {answer}.",)
    return verdict.model_copy(update={"answer": answer, "proof": proof, "notes": notes})


def _one_tap_at_a_time(engine: Engine) -> list[str]:
    return [
        edit_command(name, {"MaxTapChange": 1})
        for name in engine.elements("RegControl")
        if int(*engine.properties(name, "MaxTapChange")) > 1
    ]

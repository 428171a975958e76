"""What is proved, with all other options drawn too, holds at every corner in plain OpenDSS."""

import pytest
from brute_force import TOLERANCE, Judge, seeds, widened
from tiny_feeders import draw

from dss_flexbound import solve, verify
from dss_flexbound.verifier.conclusion import conclude

# Between them, these draw each option.
SEEDS = seeds(0, 1, 2, 3, 6, 9, 15)


def unsearched(*arguments):
    verdict, promise = conclude(*arguments)
    return verdict.model_copy(update={"passed": True}), promise


@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_that_is_proved_breaks(seed, write_script, monkeypatch):
    feeder, options = draw(seed)
    path = write_script(feeder.script())
    result = solve(path, **options, prove=True)
    if not result.proved:
        assert result.proof.obstacles
        return
    judge = Judge(feeder, result.options)
    assert judge.excesses(result)[0].amount <= TOLERANCE
    assert verify(path, result, prove=True).answer == "proved"

    # With the search for a counterexample silenced, the proof alone has to cut a wider range back.
    monkeypatch.setattr("dss_flexbound.api.verify.conclude", unsearched)
    proof = verify(path, widened(result, fully=True), prove=True).proof
    if not proof.obstacles:
        part = result.model_copy(update=proof.model_dump(include={"dp_plus_kw", "dp_minus_kw"}))
        assert judge.excesses(part)[0].amount <= TOLERANCE

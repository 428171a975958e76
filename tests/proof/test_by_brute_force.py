"""What can be proved is, and it holds at every corner in plain OpenDSS."""

import pytest
from brute_force import TOLERANCE, Judge, seeds, widened
from tiny_feeders import draw

from dss_flexbound import solve, verify
from dss_flexbound.verifier.conclusion import conclude

# Between them, these draw each option that the proof covers. In 2 the limits have given way.
PROVABLE = (0, 1, 11, 23, 29, 37, 40)
SEEDS = seeds(*PROVABLE, 2, 3, 7, 9)
LEAST_SHARE = 0.8
"""Of the searched width. On so few devices, the bounds are tight."""


def unsearched(*arguments, **keywords):
    verdict, *others = conclude(*arguments, **keywords)
    return verdict.model_copy(update={"passed": True}), *others


def is_provable(feeder, result):
    """Whether the case has none of the obstacles that the manual lists."""
    options = result.options
    switches = (
        abs(pv.kva * pv.percent_cut_out / 100 / pv.panel_kw - 1) <= options.sun_uncertainty
        for pv in feeder.pvs
    )
    return not (
        result.status != "secure"
        or options.controls == "live"
        or any(switches)
        or any(each.model == 7 for each in feeder.generators)
        or any(each.model in (3, 4) and not each.wide for each in feeder.loads)
    )


def judge_the_proof(seed, write_script, monkeypatch):
    feeder, options = draw(seed)
    path = write_script(feeder.script())
    result = solve(path, **options, prove=True)
    if must_prove := seed in PROVABLE or is_provable(feeder, result):
        assert result.proved, f"not proved: {result.proof.obstacles}"
        assert result.proof.share >= LEAST_SHARE
    if not result.proved:
        assert result.proof.obstacles
        return
    judge = Judge(feeder, result.options)
    assert judge.excesses(result)[0].amount <= TOLERANCE
    assert verify(path, result, prove=True).answer == "proved"

    # With the search for a counterexample silenced, the proof alone has to cut a wider range back.
    monkeypatch.setattr("dss_flexbound.api.verify.conclude", unsearched)
    proof = verify(path, widened(result, fully=True), prove=True).proof
    part = result.model_copy(update=proof.model_dump(include={"dp_plus_kw", "dp_minus_kw"}))
    if must_prove:
        assert not proof.obstacles
        assert part.width_kw > 0
    if not proof.obstacles:
        assert judge.excesses(part)[0].amount <= TOLERANCE


@pytest.mark.parametrize("seed", SEEDS)
def test_what_is_in_scope_is_proved_and_nothing_proved_breaks(seed, write_script, monkeypatch):
    judge_the_proof(seed, write_script, monkeypatch)


def test_a_prover_that_refuses_everything_fails(write_script, monkeypatch):
    monkeypatch.setattr("dss_flexbound.proof.claim.obstacles", lambda *_, **__: ["It is refused."])
    with pytest.raises(AssertionError, match="not proved"):
        judge_the_proof(PROVABLE[0], write_script, monkeypatch)

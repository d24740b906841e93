"""A slice of the falsification experiment for constraints, targets, maps and uncertain parameters."""

import pytest
from task_bugs import TASK_BUGS
from task_falsification import trial


@pytest.mark.parametrize(
    ("seed", "law", "traits"),
    [
        (0, "open loop", {"map that wraps", "parameters", "wall on a seam"}),
        (1, "gains", {"parameters", "forged wall"}),
        (5, "feedback", {"disc", "keep_in", "forged wall"}),
    ],
)
def test_a_random_task_is_not_refuted_and_its_forgery_is_refused(seed, law, traits):
    outcome = trial(seed)
    assert outcome.verified and not outcome.wrong and outcome.family == law and traits <= {*outcome.traits}, outcome


@pytest.mark.parametrize(
    ("bug", "claim"),
    [
        ("constraints within a sub-step, open loop", "constraints"),
        ("constraints within a sub-step, feedback", "constraints"),
        ("constraints of a map, feedback", "constraints"),
        ("constraints in the core, open loop", "constraints"),
        ("seam, for a function", "constraints"),
        ("domain of a function", "constraints"),
        ("map's remainder, gains", "rate"),
        ("parameters but the corners, feedback", "landing box"),
        ("target's nearer side", "target"),
        ("followers of a parked core", "envelope"),
    ],
)
def test_a_planted_bug_is_caught_by_the_refuter_and_by_verify(bug, claim):
    outcome = trial(TASK_BUGS[bug][0], bug)
    assert claim in outcome.refuted and not outcome.verified and not outcome.crashed, outcome

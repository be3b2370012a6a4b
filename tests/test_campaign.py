import pytest

from benchmarks.campaign import trial

# Seed 66 has faint cores whose long tails overlap, where a multipole series diverges. Seed 98 has split cores,
# which need a fine k mesh, and 267 has tight Gaussians, whose transforms fall steeply.
CASES = [(66, 24), (98, 50), (267, 50), *((seed, 24) for seed in range(1000, 1016))]


@pytest.mark.parametrize("case", [*CASES, (1000, 30, True)], ids=str)
def test_a_random_system_keeps_its_tolerance_and_knows_its_error(case):
    outcome = trial(*case)
    assert not outcome.warned
    assert max(outcome.error, outcome.moved) < outcome.tolerance
    assert outcome.estimate > outcome.error / 3

import pytest

from benchmarks.campaign import trial


# Seed 66 has faint cores whose long tails overlap, where a multipole series diverges.
@pytest.mark.parametrize("seed", [66, *range(1000, 1016)])
def test_a_random_system_keeps_its_tolerance_and_knows_its_error(seed):
    outcome = trial(seed, most=24)
    assert not outcome.warned
    assert max(outcome.error, outcome.moved) < outcome.tolerance
    assert outcome.estimate > outcome.error / 3

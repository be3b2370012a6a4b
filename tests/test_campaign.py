import pytest

from benchmarks.campaign import trial


@pytest.mark.parametrize("seed", range(1000, 1016))
def test_a_random_system_keeps_its_tolerance_and_knows_its_error(seed):
    outcome = trial(seed, most=24)
    assert not outcome.warned
    assert max(outcome.error, outcome.moved) < outcome.tolerance
    assert outcome.estimate > outcome.error / 3

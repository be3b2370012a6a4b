import numpy as np
import pytest
from ase.collections import g2

import aiida_liberi as liberi
from benchmarks.campaign import contracted, trial
from tests.libcint import Twin

# Seed 66 has faint cores whose long tails overlap, where a multipole series diverges. Seed 98 has split cores,
# which need a fine k mesh, and 267 has tight Gaussians, whose transforms fall steeply.
CASES = [(66, 24), (98, 50), (267, 50), *((seed, 24) for seed in range(1000, 1016))]


@pytest.mark.parametrize("case", [*CASES, (1000, 30, True)], ids=str)
def test_a_random_system_keeps_its_tolerance_and_knows_its_error(case):
    outcome = trial(*case)
    assert not outcome.warned
    assert max(outcome.error, outcome.moved) < outcome.tolerance
    assert outcome.estimate > outcome.error / 3


# Of each kind a molecule, a chain, a sheet and a solid. Seed 2175 has the truncated 1/r in a very small sphere.
@pytest.mark.parametrize(
    "case", [(8,), (9,), (14,), (31,), (2175,), (20, True), (29, True), (34, True), (3, True)], ids=str
)
def test_a_random_contraction_keeps_its_tolerance_and_knows_its_error(case):
    outcome = contracted(*case)
    assert not outcome.warned
    assert outcome.error < outcome.tolerance
    assert outcome.estimate > outcome.error / 3


def test_the_parts_of_pairs_with_cores_share_one_tolerance():
    ethanol = g2["CH3CH2OH"]
    positions = 1.89 * ethanol.positions + np.random.default_rng(0).normal(0, 0.05, (len(ethanol), 3))
    twin = Twin(ethanol.get_chemical_symbols(), positions, "6-31g")
    assert np.abs(liberi.eri(twin.system, 1e-8) - twin.integrals()).max() < 5e-9

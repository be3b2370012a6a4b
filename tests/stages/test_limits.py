import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages import limits
from aiida_liberi.stages.dry_run import needs
from aiida_liberi.stages.parallel.resources import Resources

SOFT = liberi.Basis([liberi.Shell.gaussian(0, 0.3), liberi.Shell.gaussian(1, 0.4)])
FCC = 5.3 * (1 - np.eye(3))


@pytest.fixture(autouse=True)
def _four_gigabytes(monkeypatch):
    monkeypatch.setattr("aiida_liberi.machine.capacity.free_memory", lambda: 4 * 10**9)


def cloud(atoms):
    """Atoms at random, as densely as in water."""
    positions = np.random.default_rng(0).random((atoms, 3)) * (67 * atoms) ** (1 / 3)
    return liberi.System(["H"] * atoms, positions, {"H": SOFT})


def crystal(cell=FCC, repeat=1):
    places = np.indices((repeat,) * 3).reshape(3, -1).T @ cell
    return liberi.System(["H"] * repeat**3, places, {"H": SOFT}, cell=repeat * cell)


def unselected():
    shells = [liberi.Shell.gaussian(l, 0.2 * 1.5**n) for l in range(4) for n in range(15)]
    return liberi.System(["H"], [[0, 0, 0]], {"H": liberi.Basis(shells)})


@pytest.mark.parametrize(
    ("system", "omega", "message"),
    [
        (unselected, None, r"H, which has 240 functions .* needs 53.1 GB .* 4 GB is free: select fewer"),
        (lambda: cloud(5000), None, r"blocks of integrals of 5,000 atoms needs .*B .*: contract them"),
        (
            crystal,
            0.01,
            r"omega = 0.01 the kernel reaches 372 bohr.* limit is 100,000: take an omega above 0.02 ",
        ),
        (crystal, 1e-4, r"7.2e\+11 cells.* above 0.02 "),
        (lambda: crystal(repeat=8), 0.003, r"searching the .* cells .* needs .*GB .*: take a larger omega"),
        (lambda: crystal(FCC / 500), 50.0, "limit is 100,000"),
        (lambda: cloud(100_001), None, "100,001 atoms, and the limit is 100,000"),
    ],
)
def test_a_run_and_a_dry_run_are_refused_with_the_size_the_cause_and_a_remedy(system, omega, message):
    with pytest.raises(liberi.ResourceError, match=message):
        limits.check_quartets(system(), Settings(omega=omega), stored=True)
    with pytest.raises(liberi.ResourceError, match=message):
        needs.estimate(system(), Settings(omega=omega))


def test_a_disordered_system_needs_room_for_each_pair_and_a_perfect_one_does_not():
    limits.check_quartets(crystal(repeat=27), Settings(omega=0.11))
    with pytest.raises(liberi.ResourceError, match=r"overlapping pairs of 19,683 atoms needs .* GB"):
        limits.check_quartets(cloud(27**3), Settings(omega=0.11))


def test_this_machines_memory_does_not_bind_a_job_on_another():
    limits.check_quartets(unselected(), Settings(), here=False)
    with pytest.raises(liberi.ResourceError, match="omega"):
        limits.check_quartets(crystal(), Settings(omega=1e-4), here=False)


@pytest.mark.parametrize(("system", "omega"), [(cloud(8), None), (cloud(8), 0.3), (crystal(), 0.3)])
def test_the_counts_stay_below_those_of_the_engine(system, omega):
    settings = Settings(tolerance=1e-4, omega=omega)
    true = needs.estimate(system, settings)
    assert true["pairs"] / 5 < limits.overlapping_pairs(system, 1e-4).pairs <= true["pairs"]
    blocks, integrals = limits.least_stored(system, settings)
    assert 0 < blocks <= true["blocks"]
    assert 8 * integrals <= true["disk_bytes"]


def test_a_dry_runs_memory_follows_the_job_and_not_the_budget():
    """Such jobs were measured at 170 to 260 MB, mostly libraries, whatever their budget."""
    tight, usual = (
        needs.estimate(cloud(2), Settings(), resources=Resources(workers=1, memory_mb=budget))["memory_bytes"]
        for budget in (64, 4096)
    )
    assert 1.7e8 < tight == usual < 2.6e8

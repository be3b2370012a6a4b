"""The tolerance holds for the elements of J, K and forces, however many blocks add to them."""

import gc
import weakref

import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.quartets.tables import Table
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.integrate.jk import matrices
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel import checkpoint
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import SMALL, WATER, Twin

EXPONENT, SPACING, OMEGA, ONE = 0.4, 3.5, 0.2, Resources(workers=1)


@pytest.fixture(scope="module")
def cubic():
    """One s function in each cube: all blocks are positive, so whatever is left out adds up."""
    return Twin(["H"], [[0, 0, 0]], {"H": [[0, [EXPONENT, 1]]]}, cell=SPACING * np.eye(3)).system


def cubic_element():
    """J = K of that crystal for D = 1 at Γ, from the Fourier series of the square of its Bloch function."""
    steps, volume = np.arange(-8, 9), SPACING**3
    waves = 2 * np.pi / SPACING * steps
    along = np.exp(-EXPONENT * (SPACING * steps) ** 2 / 2) @ np.cos(np.outer(SPACING * steps / 2, waves))
    amplitudes = np.prod(np.meshgrid(*[along * np.exp(-(waves**2) / (8 * EXPONENT))] * 3), axis=0)
    squares = np.sum(np.meshgrid(*[waves**2] * 3), axis=0) + 1e-30
    return np.sum(amplitudes**2 * 4 * np.pi / squares * -np.expm1(-squares / (4 * OMEGA**2))) / volume


@pytest.mark.parametrize("symmetry", [True, False])
@pytest.mark.parametrize("function", [liberi.jk, liberi.exchange])
def test_many_small_blocks_of_one_sign_keep_the_tolerance(cubic, function, symmetry):
    report, tolerance = {}, 1e-6 if symmetry else 1e-3
    ours = function(cubic, np.eye(1), tolerance, OMEGA, settings={"symmetry": symmetry}, report=report)
    error = np.abs(np.array(ours) - cubic_element()).max()
    assert error / 2 < report["error_estimate"] < tolerance
    assert error < tolerance


@pytest.mark.parametrize("screening", [True, False])
def test_a_large_density_keeps_the_tolerance(screening):
    water, settings = Twin(*WATER, SMALL), {"density_screening": screening}
    density = 30 * np.cov(np.random.default_rng(0).normal(size=(18, 30)))
    coulomb, exchange = liberi.jk(water.system, density, 1e-4, settings=settings)
    assert np.abs(coulomb - np.einsum("ijkl,lk->ij", water.integrals(), density)).max() < 1e-4
    assert np.abs(exchange - np.einsum("ijkl,jk->il", water.integrals(), density)).max() < 1e-4
    forces = liberi.jk_gradient(water.system, density, 1e-3, settings=settings)
    assert np.abs(np.subtract(forces, water.gradients(density))).max() < 1e-3


@pytest.mark.parametrize(
    ("function", "subject"), [(liberi.jk, "an element of J or K"), (liberi.jk_gradient, "a force")]
)
def test_a_given_cutoff_that_spoils_an_element_is_named(function, subject):
    with pytest.warns(liberi.AccuracyWarning, match=f"{subject} may reach .* raise lmax_gl = 2"):
        function(Twin(*WATER, SMALL).system, np.eye(18), settings={"lmax_gl": 2})


@pytest.mark.parametrize("function", [liberi.jk, liberi.exchange, liberi.jk_gradient])
def test_no_density_needs_no_block(cubic, function):
    report = {}
    assert not np.any(function(cubic, np.zeros((1, 1)), omega=OMEGA, report=report))
    assert report["blocks"] == 0


def test_a_stop_in_a_later_round_loses_no_task(cubic, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SHORTEST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_SHARE", np.inf)
    settings, density, calls = Settings(tolerance=1e-4, omega=OMEGA), Density.of(cubic, np.eye(1)), []

    def progress(*_):
        calls.append(None)
        if (tmp_path / "sums.h5.1").exists():
            raise KeyboardInterrupt

    def exchange(resources, path=None):
        return matrices(overlaps_of(cubic, settings, ONE), density, settings, resources, path, coulomb=False)

    with pytest.raises(KeyboardInterrupt):
        exchange(Resources(workers=1, progress=progress), tmp_path / "sums.h5")
    resumed, whole = exchange(Resources(workers=2), tmp_path / "sums.h5"), exchange(ONE)
    assert resumed.report.resumed_tasks == len(calls) < whole.report.tasks
    assert resumed.report.blocks == whole.report.blocks
    assert resumed.arrays["K"] == pytest.approx(whole.arrays["K"], abs=1e-12)


def test_the_checkpoint_of_another_k_mesh_is_not_taken_up(cubic, tmp_path):
    settings = Settings(tolerance=1e-2, omega=1.0, symmetry=False, density_screening=False)
    overlaps = overlaps_of(cubic, settings, ONE)

    def resumed(kmesh):
        density = Density.of(cubic, [[[1.0]], [[0.5]]], kmesh)
        return matrices(overlaps, density, settings, ONE, tmp_path / "sums.h5").report.resumed_tasks

    assert [resumed(kmesh) > 0 for kmesh in ((2, 1, 1), (2, 1, 1), (1, 2, 1))] == [False, True, False]


def test_a_second_call_reuses_the_tables_and_they_go_with_the_overlaps(cubic, monkeypatch):
    settings, density = Settings(tolerance=1e-4, omega=OMEGA), Density.of(cubic, np.eye(1))
    overlaps, made, make = overlaps_of(cubic, settings, ONE), [], Table.of

    def watched(*arguments):
        made.append(weakref.ref(table := make(*arguments)))
        return table

    monkeypatch.setattr(Table, "of", watched)
    first, count = matrices(overlaps, density, settings, ONE, coulomb=False), len(made)
    assert matrices(overlaps, density, settings, ONE, coulomb=False).arrays["K"] == first.arrays["K"]
    assert len(made) == count > 0
    del overlaps
    gc.collect()
    assert not any(table() for table in made)

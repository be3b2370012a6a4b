"""(pq|rs) of chosen orbitals, whose tolerance and error estimate are about those integrals."""

import numpy as np
import pytest
from pyscf import ao2mo

from aiida_liberi import AccuracyWarning, InputError, ResourceError, System, eri
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.integrate.transformed import transformed_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import SMALL, WATER, Twin

TWIN = Twin(*WATER, SMALL)
COLUMNS = np.random.default_rng(0).normal(0, 0.25, (TWIN.system.size, 4))


def rotated(integrals, columns):
    return np.einsum("ijkl,ip,jq,kr,ls->pqrs", integrals, *[columns] * 4, optimize=True)


def error_and_report(system, exact, **options):
    report = {}
    return np.abs(eri(system, workers=1, report=report, **options) - exact).max(), report


@pytest.mark.parametrize(("scale", "omega"), [(1, None), (1, 0.3), (6, None), (1e-3, None)])
def test_the_tolerance_holds_for_coefficients_of_any_size(scale, omega):
    exact = rotated(TWIN.integrals(omega=omega), scale * COLUMNS)
    error, report = error_and_report(
        TWIN.system, exact, tolerance=1e-5, omega=omega, orbitals=scale * COLUMNS
    )
    assert error <= report["error_estimate"] <= 1e-5


def test_orbitals_of_a_nearly_dependent_basis_meet_the_tolerance():
    chain = Twin(
        ["H"] * 4, [(0, 0, 1.4 * i) for i in range(4)], {"H": [[0, [a, 1]] for a in (1.0, 0.2, 0.06)]}
    )
    values, vectors = np.linalg.eigh(chain.integrals("int1e_ovlp"))
    columns = (vectors / np.sqrt(values))[:, :4]
    assert np.linalg.norm(columns, axis=0).max() > 20
    error, report = error_and_report(
        chain.system, rotated(chain.integrals(), columns), tolerance=1e-4, orbitals=columns
    )
    assert error <= report["error_estimate"] <= 1e-4


def test_two_sets_in_another_convention_come_packed():
    ours = eri(
        TWIN.system, packed=True, convention="pyscf", workers=2, orbitals=[COLUMNS[:, :2], COLUMNS[:, 2:]]
    )
    np.testing.assert_allclose(ours, ao2mo.restore(8, ao2mo.full(TWIN.mol, COLUMNS), 4), atol=1e-6, rtol=0)


def test_a_crystal_sums_over_the_cells_of_three_orbitals():
    basis, period, sites = {"H": [[0, [0.9, 1]], [1, [1.1, 1]]]}, 3.0, np.array([[0, 0, 0], [1.2, 0.3, 0]])
    chain = Twin(["H"] * 2, sites, basis, cell=[[period, 0, 0]])
    columns, cells = np.random.default_rng(1).normal(0, 0.4, (8, 3)), range(-6, 7)
    long = Twin(["H"] * 26, np.vstack([sites + np.array([period * n, 0, 0]) for n in cells]), basis).mol
    with long.with_range_coulomb(-0.6):
        integrals = long.intor("int2e", shls_slice=(24, 28, 16, 36, 0, 52, 0, 52))
    folded = integrals.reshape(8, 5, 8, 13, 8, 13, 8).sum(axis=(1, 3, 5))
    error, report = error_and_report(
        chain.system, rotated(folded, columns), omega=0.6, convention="pyscf", orbitals=columns
    )
    assert error <= report["error_estimate"] <= 1e-6


def test_local_orbitals_need_only_the_blocks_around_them():
    positions = np.vstack([np.add(WATER[1], [4.0 * n, 0, 0]) for n in range(8)])
    long = System(WATER[0] * 8, positions, TWIN.system.bases)
    columns = np.vstack([COLUMNS, np.full((long.size - len(COLUMNS), 4), 1e-13)])
    error, report = error_and_report(long, rotated(TWIN.integrals(), COLUMNS), orbitals=columns)
    assert error < 1e-6
    assert report["blocks"] == 21


def test_a_given_cut_off_shows_in_the_estimate():
    with pytest.warns(AccuracyWarning, match=r"\(pq\|rs\) .* raise lmax = 2"):
        error, report = error_and_report(
            TWIN.system, rotated(TWIN.integrals(), COLUMNS), orbitals=COLUMNS, settings={"lmax": 2}
        )
    assert 1e-4 < error <= report["error_estimate"] < 2 * error


def test_coefficients_that_no_tolerance_can_serve_get_a_warning():
    pair = Twin(["H"] * 2, [[0, 0, 0], [0, 0, 1.4]], {"H": [[0, [0.5, 1]]]})
    with pytest.warns(AccuracyWarning, match=r"coefficients of length 1.41e\+03"):
        eri(pair.system, workers=1, orbitals=[[1e3], [-1e3]])


def test_a_stopped_job_resumes_from_its_checkpoints(tmp_path):
    settings, calls = Settings(tolerance=1e-5), []
    overlaps = overlaps_of(TWIN.system, settings, Resources(workers=1))

    def stop_in_the_second_round(done, total):
        calls.append(done)
        if len(calls) > total:
            raise KeyboardInterrupt

    def compute(columns, **options):
        return transformed_integrals(
            TWIN.system, columns, settings, Resources(workers=1, **options), overlaps, tmp_path / "c.h5"
        )

    with pytest.raises(KeyboardInterrupt):
        compute(COLUMNS, progress=stop_in_the_second_round)
    packed, report = compute(COLUMNS)
    assert 0 < report.resumed_tasks < report.tasks
    np.testing.assert_allclose(
        packed, ao2mo.restore(8, rotated(TWIN.integrals(), COLUMNS), 4), atol=1e-5, rtol=0
    )
    assert compute(COLUMNS[:, ::-1])[1].resumed_tasks == 0


@pytest.mark.parametrize(
    ("orbitals", "cause"),
    [
        (COLUMNS.T, "columns of 18 rows"),
        (COLUMNS[:, 0], "columns of 18 rows"),
        (1j * COLUMNS, "complex"),
        (0 * COLUMNS, "no coefficient"),
        (np.nan * COLUMNS, "finite"),
        (np.ones((18, 3000)), "3,000 orbitals needs"),
    ],
)
def test_bad_orbitals_are_refused(orbitals, cause):
    with pytest.raises((InputError, ResourceError), match=cause):
        eri(TWIN.system, orbitals=orbitals)


@pytest.mark.system
def test_a_cluster_gives_what_threads_do():
    from distributed import Client

    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        ours = eri(TWIN.system, workers=client, orbitals=COLUMNS)
    np.testing.assert_allclose(ours, eri(TWIN.system, workers=1, orbitals=COLUMNS), atol=1e-13, rtol=0)

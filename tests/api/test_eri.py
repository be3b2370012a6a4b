import json

import numpy as np
import pytest
from pyscf import ao2mo

import aiida_liberi as liberi
from tests.libcint import SMALL, WATER, Twin

S_TO_G = {"He": [[l, [0.6 + 0.2 * l, 1]] for l in (0, 2, 4)], "Li": [[l, [1.3 - 0.2 * l, 1]] for l in (1, 3)]}
GEOMETRIES = {
    "general": [[0.1, 0.2, -0.3], [1.2, -0.9, 0.6], [-0.8, 0.5, 1.4]],
    "coincident": [[0.3, 0.1, 0.2], [0.3, 0.1, 0.2], [0.3, 0.1, 0.2 + 1e-7]],
    "along z": [[0, 0, 0], [0, 0, 1.7], [0, 0, -2.1]],
    "apart": [[0, 0, 0], [1, 1, 0.5], [7, -5, 6]],
    "60 bohr": [[0, 0, 0], [1, 1, 0.5], [20, 40, -40]],
}


@pytest.fixture(scope="module")
def water():
    return Twin(*WATER, SMALL)


@pytest.mark.parametrize("omega", [None, 0.15])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_s_to_g_shells_match_libcint(geometry, omega):
    twin = Twin(["He", "Li", "Li"], GEOMETRIES[geometry], S_TO_G)
    assert np.abs(liberi.eri(twin.system, 1e-8, omega) - twin.integrals(omega=omega)).max() < 1e-8


def test_h_shells_match_libcint():
    twin = Twin(["He", "He"], GEOMETRIES["general"][:2], {"He": [[5, [0.9, 1]]]})
    assert np.abs(liberi.eri(twin.system, 1e-8) - twin.integrals()).max() < 1e-8


def test_all_electron_water_matches_libcint():
    twin = Twin(*WATER, "cc-pvdz")
    assert np.abs(liberi.eri(twin.system, 1e-6) - twin.integrals()).max() < 1e-6


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
@pytest.mark.parametrize(
    "name", ["water_openmx", "water_openmx_screened", "far_oh_h2_openmx", "ga2as2_openmx"]
)
def test_openmx_orbitals_match_the_reference(shared, name, tolerance):
    case = json.loads((shared / f"reference/{name}.json").read_text())
    bases = {
        key: liberi.load_basis(shared / own["file"], select=own["select"])
        for key, own in case["basis"].items()
    }
    values = liberi.eri(liberi.System(case["symbols"], case["positions"], bases), tolerance, case["omega"])
    assert np.abs(values[tuple(np.transpose(case["indices"]))] - case["values"]).max() < tolerance


@pytest.mark.parametrize(
    "settings",
    [
        {"centers": "C1"},
        {"centers": "C2"},
        {"ngl": 64},
        {"ngl": 64, "omega": 0.02},
        {"lmax": 14, "lmax_gl": 12},
        {"omega": 2},
    ],
)
def test_other_settings_give_the_same_integrals(water, settings):
    exact = water.integrals(omega=settings.get("omega"))
    assert np.abs(liberi.eri(water.system, settings=settings) - exact).max() < 1e-6


def test_packed_integrals_are_pyscfs_s8_vector(water):
    packed = liberi.eri(water.system, packed=True, convention="pyscf")
    assert packed == pytest.approx(water.mol.intor("int2e", aosym="s8"), abs=1e-6)
    assert (ao2mo.restore(1, packed, water.system.size) == liberi.eri(water.system, convention="pyscf")).all()


def test_workers_do_not_change_the_result(water):
    assert np.abs(liberi.eri(water.system, workers=1) - liberi.eri(water.system, workers=3)).max() < 1e-12


def test_a_low_cutoff_is_obeyed_and_its_error_is_reported(water):
    report = {}
    with pytest.warns(liberi.AccuracyWarning, match="raise lmax_gl = 2"):
        values = liberi.eri(water.system, settings={"lmax_gl": 2}, report=report)
    error = np.abs(values - water.integrals()).max()
    assert 1e-3 < error < 3 * report["error_estimate"] < 10 * error


def test_the_plain_laguerre_rule_warns_at_a_distance():
    twin, settings = Twin(["H", "H"], [[0, 0, 0], [0, 0, 16]], SMALL), {"quadrature": "plain", "ngl": 60}
    with pytest.warns(liberi.AccuracyWarning, match="undersamples.*16 bohr"):
        values = liberi.eri(twin.system, settings=settings)
    assert np.abs(values - twin.integrals()).max() > 1e-4


def test_a_table_with_a_step_meets_the_closed_form():
    # Two uniform balls of unit charge: 6/5R for one, and 1/d between them.
    ball = liberi.Basis([liberi.Shell(0, np.linspace(0, 2, 9), np.full(9, np.sqrt(3 / 8)))])
    values = liberi.eri(liberi.System(["H", "H"], [[0, 0, 0], [0, 3, 4]], {"H": ball}), 1e-5)
    assert (values[0, 0, 0, 0], values[0, 0, 1, 1]) == pytest.approx((0.6, 0.2), abs=1e-5)


def test_a_faint_core_far_from_the_centre_is_not_overlooked():
    shells = [[0, [900, 1], [30, 1], [5, 1]], [0, [0.15, 1]]]
    twin = Twin(["He"] * 3, [[0, 0, 0], [0, 2.1, 0], [0, 0.7, 7.9]], {"He": shells})
    assert np.abs(liberi.eri(twin.system, 1e-5) - twin.integrals()).max() < 1e-5


def test_integrals_below_the_tolerance_are_all_zero():
    faint = liberi.Basis([liberi.Shell.gaussian(0, 1.0, 1e-5, normalize=False)])
    assert not liberi.eri(liberi.System(["H"], [[0, 0, 0]], {"H": faint})).any()


def test_an_array_that_cannot_fit_is_refused_at_once(water):
    positions = np.arange(3000.0).reshape(-1, 3)
    with pytest.raises(liberi.ResourceError, match="of memory"):
        liberi.eri(liberi.System(["O"] * 1000, positions, water.system.bases))

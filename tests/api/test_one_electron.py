import math
import warnings

import numpy as np
import pytest
from pyscf.pbc import gto as pbc

import aiida_liberi as liberi
from aiida_liberi import Basis, Shell, System
from aiida_liberi.engine.overlaps.rules import sphere_rule
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.special.harmonics import real_harmonics
from aiida_liberi.stages.one_electron import overlap_blocks
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import SMALL, WATER, Twin

HIGH_L = {"O": [[l, [0.4 + 0.2 * l, 1]] for l in (0, 3, 5)], "H": [[l, [0.9, 1]] for l in (1, 2, 4)]}
MOLECULES = {
    "cores": (*WATER, "cc-pvdz"),
    "high l": (*WATER, HIGH_L),
    "diffuse and tight": (
        *WATER,
        {"O": [[0, [1e-3, 1]], [1, [1e5, 1]]], "H": [[0, [0.02, 1]], [2, [3.0, 1]]]},
    ),
    "nearly one centre": (["O", "H", "H"], [[0, 0, 0], [1e-3, 0, 2e-3], [0, 0, 0]], "6-31g"),
}
CELL = np.array([[4.1, 0.3, 0], [-0.5, 4.6, 0.2], [0.4, 0, 5.0]])


@pytest.mark.parametrize("name", MOLECULES)
def test_the_overlap_of_a_molecule_matches_libcint(name):
    twin = Twin(*MOLECULES[name])
    assert (
        np.abs(liberi.overlap(twin.system, tolerance=1e-8, workers=1) - twin.integrals("int1e_ovlp")).max()
        < 1e-8
    )


@pytest.mark.parametrize("periodic", [1, 2, 3])
def test_the_overlap_of_a_chain_a_sheet_and_a_crystal_matches_pyscf(periodic):
    # PySCF's cell is periodic in all directions, so it gets a wide vacuum in the others.
    vectors = np.vstack([CELL[:periodic], 60 * np.eye(3)[periodic:]])
    cell = pbc.M(atom=list(zip(*WATER, strict=True)), basis=SMALL, a=vectors, unit="bohr", precision=1e-12)
    k = np.array([[0, 0, 0], [0.13, -0.4, 0.27]]) * (np.arange(3) < periodic)
    system = Twin(*WATER, SMALL, cell=CELL[:periodic]).system
    ours = liberi.overlap(system, k, 1e-8, "pyscf", workers=1)
    assert np.abs(ours - cell.pbc_intor("int1e_ovlp", kpts=cell.get_abs_kpts(k))).max() < 1e-8
    assert liberi.overlap(system, k[1], 1e-8, "pyscf", workers=1) == pytest.approx(ours[1], abs=1e-14)
    assert liberi.overlap(system, workers=1).dtype == float


def test_the_blocks_of_opposite_cells_are_transposes():
    blocks = overlap_blocks(Twin(*WATER, SMALL, cell=CELL).system, Settings(), Resources(workers=1))
    cells, (values,) = blocks.dense()
    assert np.array_equal(cells, -cells[::-1])
    assert values == pytest.approx(values[::-1].swapaxes(1, 2), abs=1e-14)


def solid_spheres(distance):
    sphere = Basis([Shell(0, np.linspace(0, 2, 9), np.ones(9))])
    return System(["H", "H"], [[0, 0, 0], [0, distance, 0]], {"H": sphere})


def test_steps_that_nearly_coincide_come_with_a_warning():
    with pytest.warns(liberi.AccuracyWarning, match="too sharp or too rough"):
        liberi.overlap(solid_spheres(1e-3), workers=1)


@pytest.mark.parametrize("distance", [0.1, 0.7, 3.9, 4.1])
def test_two_solid_spheres_overlap_by_the_volume_of_their_lens(distance):
    lens = np.pi * (8 + distance) * max(4 - distance, 0) ** 2 / 12
    assert liberi.overlap(solid_spheres(distance), workers=1)[0, 1] == pytest.approx(
        lens / (4 * np.pi), abs=1e-6
    )


def test_a_k_point_along_an_open_direction_is_refused():
    with pytest.raises(liberi.InputError, match="not periodic"):
        liberi.overlap(Twin(*WATER, SMALL).system, [0.5, 0, 0])


@pytest.mark.parametrize("name", ["high l", "diffuse and tight"])
def test_all_three_matrices_match_libcint(name):
    twin = Twin(*MOLECULES[name])
    for ours, kind in zip(liberi.one_electron(twin.system, workers=1), ("ovlp", "kin", "nuc"), strict=True):
        # The tables hold a Gaussian to about 1e-11 of its size, and the tightest has a kinetic energy of 2.5e5.
        assert ours == pytest.approx(twin.integrals(f"int1e_{kind}"), abs=1e-6, rel=1e-10)


def test_ghosts_feel_nuclei_that_they_lie_on_or_next_to_and_attract_nothing():
    places = [[0, 0, 0], [0, 0, 0], [0.05, 0, 0.08], [0, 1.9, 0.3]]
    twin = Twin(["O", "H", "H", "H"], places, SMALL)
    system = System(twin.system.symbols, places, twin.system.bases, ghosts=[1, 2])
    exact = 0
    for atom, charge in ((0, 8), (3, 1)):
        with twin.mol.with_rinv_origin(places[atom]):
            exact = exact - charge * twin.integrals("int1e_rinv")
    assert np.abs(liberi.one_electron(system, workers=1)[2] - exact).max() < 1e-6


@pytest.mark.parametrize(("n", "l"), [(0.51, 0), (0.6, 0), (0.75, 0), (1.0, 0), (1.05, 1), (2.4, 2)])
def test_a_slater_function_has_its_closed_form_energies_however_small_n_is(n, l):
    zeta = 1.3
    atom = System(["He"], [[0, 0, 0]], {"He": Basis([Shell.slater(n, l, zeta)])})
    _, kinetic, attraction = liberi.one_electron(atom, 1e-7, workers=1)
    assert kinetic[0, 0] == pytest.approx(zeta**2 * (n + 2 * l * (l + 1)) / (2 * n * (2 * n - 1)), abs=1e-7)
    assert attraction[0, 0] == pytest.approx(-2 * zeta / n, abs=1e-7)


def test_a_sum_of_singular_powers_comes_with_a_warning():
    r = np.geomspace(1e-10, 30, 4000)
    atom = System(["H"], [[0, 0, 0]], {"H": Basis([Shell(0, r, (r**-0.4 + r**-0.3) * np.exp(-r))])})
    with pytest.warns(liberi.AccuracyWarning, match="too sharp"):
        liberi.one_electron(atom, workers=1)


def test_an_orbital_of_infinite_kinetic_energy_is_refused():
    r = np.geomspace(1e-8, 30, 3000)
    atom = System(["H"], [[0, 0, 0]], {"H": Basis([Shell(0, r, r**-0.6 * np.exp(-r))])})
    with pytest.raises(liberi.InputError, match="kinetic energy is infinite"):
        liberi.one_electron(atom, workers=1)


def test_two_hydrogen_atoms_have_their_closed_forms():
    d = 1.4
    system = System(["H", "H"], [[0, 0, 0], [d, 0, 0]], {"H": Basis([Shell.slater(1, 0, 1.0)])})
    s, t, v = liberi.one_electron(system, 1e-8, workers=1)
    fall = math.exp(-d)
    expected = fall * (1 + d + d**2 / 3), fall * (1 + d - d**2 / 3) / 2, -2 * fall * (1 + d)
    assert (s[0, 1], t[0, 1], v[0, 1]) == pytest.approx(expected, abs=1e-8)
    assert v[0, 0] == pytest.approx(-1 - 1 / d + fall**2 * (1 + 1 / d), abs=1e-8)


def attraction_by_spheres(system, nucleus):
    """-Z ⟨a|1/r|b⟩ on a plain product grid around the nucleus."""
    x, w = np.polynomial.legendre.leggauss(220)
    directions, areas = sphere_rule(180)
    total = 0
    for r, weight in zip(3.5 * (1 + x), 3.5 * w, strict=True):
        functions = []
        for symbol, place in zip(system.symbols, system.positions, strict=True):
            points = system.positions[nucleus] + r * directions - place
            lengths = np.linalg.norm(points, axis=1)
            for shell in system.bases[symbol]:
                functions.append(shell(lengths) * real_harmonics(shell.l, points / lengths[:, None]))
        total = total + weight * r * (np.vstack(functions) * areas) @ np.vstack(functions).T
    return -system.charges[nucleus] * total


def test_a_nucleus_on_the_edges_of_two_confined_orbitals_attracts_as_on_a_plain_grid():
    r = np.linspace(0, 3.4, 200)
    basis = Basis(
        [Shell(l, r, r**l * np.exp(-(r**2) / 4) * (1 - (r / 3.4) ** 8) ** 2).normalized() for l in (0, 1)]
    )
    system = System(["O"] * 3, [[0, 0, 0], [3.3, 0.2, 0], [2.3, 2.4, 0.5]], {"O": basis}, ghosts=[1, 2])
    assert np.abs(liberi.one_electron(system, workers=1)[2] - attraction_by_spheres(system, 0)).max() < 1e-6


STOCK = {
    "openmx": ("basis/openmx/O5.0.pao", "basis/openmx/H5.0.pao"),
    "siesta": ("basis/siesta/O.ion", "basis/siesta/H.ion"),
    "abacus": ("basis/abacus/O_gga_7au_100Ry_2s2p1d.orb", "basis/abacus/H_gga_8au_60Ry_2s1p.orb"),
    "gpaw": None,
}


@pytest.mark.parametrize("code", STOCK)
def test_the_codes_stock_orbitals_meet_the_tolerance_with_no_warning(request, code):
    if STOCK[code]:
        files, select = (
            [request.getfixturevalue("shared") / name for name in STOCK[code]],
            "s2p1" * (code == "openmx"),
        )
        oxygen, hydrogen = (liberi.load_basis(path, select=select or None) for path in files)
    else:
        oxygen, hydrogen = (liberi.load_basis("gpaw:dzp", element=element) for element in "OH")
    # The last nucleus lies on the edge of the first atom's orbitals.
    places = [[0, 0, 0], [0.2, 1.8, 0], [0, 0, max(shell.cutoff for shell in oxygen) - 0.05]]
    system = System(["O", "H", "O"], places, {"O": oxygen, "H": hydrogen})
    with warnings.catch_warnings(action="error"):
        ours = np.array(liberi.one_electron(system, workers=1))
    with warnings.catch_warnings(action="ignore"):
        assert np.abs(ours - liberi.one_electron(system, 5e-8, workers=1)).max() < 1e-6

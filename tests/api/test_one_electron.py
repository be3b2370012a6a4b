import numpy as np
import pytest
from pyscf.pbc import gto as pbc

import aiida_liberi as liberi
from aiida_liberi import Basis, Shell, System
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.one_electron import overlap_cells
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
    blocks = overlap_cells(Twin(*WATER, SMALL, cell=CELL).system, Settings(), Resources(workers=1))
    assert np.array_equal(blocks.cells, -blocks.cells[::-1])
    assert blocks.values == pytest.approx(blocks.values[::-1].swapaxes(1, 2), abs=1e-14)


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

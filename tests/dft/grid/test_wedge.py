"""The wedge of a grid, against the known orders of some groups and against a function that has the symmetry."""

import numpy as np
import pytest
from ase import build
from ase.units import Bohr

from aiida_liberi import Basis, Shell, System
from aiida_liberi.dft.grid.uniform import UniformGrid
from aiida_liberi.dft.grid.wedge import BOX, Wedge
from aiida_liberi.engine.lattice import images_within, lattice_vectors
from aiida_liberi.engine.symmetry.group import Operations
from aiida_liberi.engine.symmetry.search import find_operations

STEP = 0.25
DIAMOND = build.bulk("Si")
PEROVSKITE = build.bulk("Sr", "sc", 3.9)
for symbol, position in [("Ti", [1, 1, 1]), *(("O", row) for row in 1 - np.eye(3))]:
    PEROVSKITE.append(symbol)
    PEROVSKITE.positions[-1] = 1.95 * np.array(position)
SHEET = build.mx2()
SHEET.pbc = (True, True, False)

# Each with the order of its group.
STRUCTURES = {
    "diamond": (DIAMOND, 48),
    "skewed and left-handed": (build.make_supercell(DIAMOND, [[1, 0, 0], [4, 1, 0], [-3, 5, 1]]), 48),
    "zincblende": (build.bulk("GaAs", "zincblende", 5.65), 24),
    "wurtzite": (build.bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.382), 12),
    "close-packed": (build.bulk("Mg"), 24),
    "body-centred tetragonal": (build.bulk("In"), 16),
    "perovskite": (PEROVSKITE, 48),
    "64 atoms": (build.bulk("Si", a=5.25, cubic=True).repeat(2), 1536),
    "three cells": (build.bulk("Po", "sc", 3.3).repeat((3, 1, 1)), 48),
    "sheet": (SHEET, 12),
    "molecule": (build.molecule("C2H4"), 8),
}


def system_of(atoms):
    """The atoms, moved off the origin, with orbitals that tell the elements apart."""
    symbols = atoms.get_chemical_symbols()
    bases = {symbol: Basis([Shell.gaussian(0, 1 + n / 10)]) for n, symbol in enumerate(sorted(set(symbols)))}
    cell = -atoms.cell[atoms.pbc] / Bohr if atoms.pbc.any() else None
    return System(symbols, atoms.positions / Bohr + [0.123, 0.456, 0.789], bases, cell=cell)


def distances_to_atoms(system, positions):
    """Σ exp(-2r²) over the atoms' images, at each position."""
    sums = []
    for position in positions.T:
        offsets = system.positions - position
        atoms, cells = images_within(offsets, np.full(len(offsets), 4.0), lattice_vectors(system))
        sums.append(np.exp(-2 * ((offsets[atoms] + cells @ lattice_vectors(system)) ** 2).sum(axis=1)).sum())
    return np.array(sums)


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_wedge_uses_the_whole_group_and_stands_for_every_point(name):
    atoms, order = STRUCTURES[name]
    system = system_of(atoms)
    wedge, places = Wedge.of(find_operations(system), STEP)
    grid = wedge.grid
    assert wedge.volumes.max() == pytest.approx(order * grid.volume)
    assert wedge.volumes == pytest.approx(
        grid.volume * np.bincount(places.ravel(), minlength=len(wedge.volumes))
    )
    assert (np.array(grid.shape) >= UniformGrid.covering(system, STEP).shape).all()
    some = np.random.default_rng(0).integers(grid.size, size=200)
    theirs = distances_to_atoms(system, grid.positions(wedge.numbers[places.ravel()[some]]))
    assert distances_to_atoms(system, grid.positions(some)) == pytest.approx(theirs, abs=1e-10)


@pytest.mark.parametrize("symmetric", [False, True])
def test_boxes_are_compact(symmetric):
    system = system_of(PEROVSKITE)
    wedge = Wedge.of(find_operations(system) if symmetric else Operations.identity(system), STEP)[0]
    boxes = np.vstack([wedge.positions(patch) for patch in range(len(wedge.patches))])
    # The points of a cube have a variance of a quarter of its side squared, over the three axes.
    assert boxes.var(axis=2).sum(axis=1).mean() < 1.6 * (BOX * wedge.grid.volume) ** (2 / 3) / 4

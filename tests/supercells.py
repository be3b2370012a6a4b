"""One crystal in other cells, for tests and benchmarks: skewed, left-handed or larger."""

import numpy as np

from aiida_liberi.dft.bands.levels import Filling
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import Pattern
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.system import System


def transformed(run, matrix):
    """The same crystal as a `Run` in the cell `matrix @ cell`, for a 3 × 3 matrix of whole numbers.

    The new cell holds |det matrix| copies of the old one's atoms, one copy after the other. The first has not moved.
    """
    matrix = _checked(run.system, matrix)
    shifts = _shifts(matrix)
    copies = len(shifts)
    atoms = len(run.system.symbols)
    old = run.overlap_blocks.pattern
    # From each copy, a link ends in some new cell, and there in some copy.
    cells, rests = _divided(shifts[:, None] + old.cells, matrix)
    known, places = np.unique(np.vstack([shifts, rests.reshape(-1, 3)]), axis=0, return_inverse=True)
    assert len(known) == copies
    places = places.ravel()
    reached = np.argsort(places[:copies])[places[copies:]].reshape(copies, -1)
    first = atoms * np.arange(copies)[:, None] + old.first
    second = atoms * reached + old.second
    pattern = Pattern.of(np.tile(old.sizes, copies), first.ravel(), second.ravel(), cells)
    targets = pattern.find(first, second, cells)

    def repeated(matrices):
        blocks = Blocks.zeros(pattern, len(matrices))
        for links in targets:
            blocks.add_moved(matrices, links, np.ones(len(links)))
        return blocks

    moment = None if run.filling.moment is None else copies * run.filling.moment
    cores = {label: None if core is None else (core.r, core.f) for label, core in run.core_densities.items()}
    return Run.of_blocks(
        _system(run.system, matrix, shifts),
        repeated(run.hamiltonian_blocks),
        repeated(run.overlap_blocks),
        Filling(copies * run.electrons, run.filling.temperature, moment, run.spin),
        run.convention,
        core_densities=cores,
        name=run.name,
    )


def _checked(system, matrix):
    matrix = np.asarray(matrix)
    if matrix.shape != (3, 3) or (matrix != matrix.round()).any() or abs(np.linalg.det(matrix)) < 0.5:
        raise ValueError("the matrix must be 3 × 3, of whole numbers, and have an inverse")
    change = matrix - np.eye(3)
    finite = ~np.array(system.pbc)
    if not system.periodic or change[finite].any() or change[:, finite].any():
        raise ValueError("the matrix may change only the periodic directions of a crystal")
    return matrix.astype(np.int64)


def _divided(translations, matrix):
    """Old translations as `cells @ matrix + rests`, with each rest inside the new cell. It is exact."""
    determinant = round(np.linalg.det(matrix))
    adjugate = np.rint(determinant * np.linalg.inv(matrix)).astype(np.int64)
    cells = translations @ adjugate // determinant
    return cells, translations - cells @ matrix


def _shifts(matrix):
    """The old translations that lie inside the new cell, with zero first."""
    found = np.zeros((1, 3), np.int64)
    while len(found) < round(abs(np.linalg.det(matrix))):
        steps = found[:, None] + np.eye(3, dtype=np.int64)
        found = np.unique(np.vstack([found, _divided(steps.reshape(-1, 3), matrix)[1]]), axis=0)
    return found[np.argsort(found.any(axis=1), kind="stable")]


def _system(system, matrix, shifts):
    atoms = len(system.symbols)
    return System(
        system.symbols * len(shifts),
        ((shifts @ system.cell)[:, None] + system.positions).reshape(-1, 3),
        system.bases,
        cell=matrix @ system.cell,
        pbc=system.pbc,
        ghosts=[copy * atoms + ghost for copy in range(len(shifts)) for ghost in system.ghosts],
        elements=dict(zip(system.symbols, system.elements, strict=True)),
    )

"""The standard path through a crystal's Brillouin zone."""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM, System


@dataclass(frozen=True, eq=False)
class BandPath:
    """k points as rows, in reciprocal vectors, and the index and name of each special point among them.

    The path jumps where two special points follow each other directly.
    """

    points: FloatArray
    labels: list[tuple[int, str]]


def standard_path(system: System, count: int = 200) -> BandPath:
    """About `count` points along the path of Setyawan and Curtarolo, from ASE. A molecule has Γ alone."""
    from ase.cell import Cell

    if not system.periodic:
        return BandPath(np.zeros((1, 3)), [(0, "Γ")])
    # ASE knows the lattices of sheets and chains only in the xy plane and along x, on the first axes.
    axes, turned = np.flatnonzero(system.pbc), np.zeros((3, 3))
    vectors = lattice_vectors(system)[axes] * BOHR_IN_ANGSTROM
    turned[: len(axes), : len(axes)] = np.linalg.cholesky(vectors @ vectors.T)
    path = Cell(turned).bandpath(npoints=count, pbc=turned.any(axis=1))
    points = np.zeros((len(path.kpts), 3))
    points[:, axes] = path.kpts[:, : len(axes)]
    labels = [
        (n, "Γ" if name == "G" else name)
        for n, point in enumerate(path.kpts)
        for name, special in path.special_points.items()
        if name in path.path and np.allclose(point, special, rtol=0, atol=1e-9)
    ]
    return BandPath(points, list(dict(labels).items()))

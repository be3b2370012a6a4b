"""The standard path through a crystal's Brillouin zone."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM, System

_NEAR = 0.012  # reciprocal vectors


@dataclass(frozen=True, eq=False)
class BandPath:
    """k points as rows, in reciprocal vectors, and the index and name of each special point among them.

    The path jumps where two special points follow each other directly.
    """

    points: FloatArray
    labels: list[tuple[int, str]]

    def name_of(self, k: FloatArray) -> str:
        """A special point such as "Γ", a share of a line such as "0.84 Γ-X", or else the three numbers."""
        for n, name in self.labels:
            if np.linalg.norm(self.points[n] - k) < _NEAR:
                return name
        for (first, start), (last, end) in pairwise(self.labels):
            line, offset = self.points[last] - self.points[first], k - self.points[first]
            share = offset @ line / max(line @ line, 1e-12)
            if last > first + 1 and 0 < share < 1 and np.linalg.norm(offset - share * line) < _NEAR:
                return f"{share:.2f} {start}-{end}"
        return "({:.3f}, {:.3f}, {:.3f})".format(*k)


def standard_path(system: System, count: int = 200) -> BandPath:
    """About `count` points along the path of Setyawan and Curtarolo, from ASE. A molecule has Γ alone."""
    from ase.cell import Cell

    if not system.periodic:
        return BandPath(np.zeros((1, 3)), [(0, "Γ")])
    # ASE knows the lattices of sheets and chains only in the xy plane and along x, on the first axes.
    axes, turned = np.flatnonzero(system.pbc), np.zeros((3, 3))
    vectors = lattice_vectors(system)[axes] * BOHR_IN_ANGSTROM
    turned[: len(axes), : len(axes)] = np.linalg.cholesky(vectors @ vectors.T)
    path = Cell(turned).bandpath(npoints=count, pbc=[axis < len(axes) for axis in range(3)])
    points = np.zeros((len(path.kpts), 3))
    points[:, axes] = path.kpts[:, : len(axes)]
    labels = [
        (n, "Γ" if name == "G" else name)
        for n, point in enumerate(path.kpts)
        for name, special in path.special_points.items()
        if name in path.path and np.allclose(point, special, rtol=0, atol=1e-9)
    ]
    return BandPath(points, list(dict(labels).items()))

"""The standard path through a crystal's Brillouin zone."""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import lattice_vectors, reducing_steps
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM, System

_NEAR = 0.012  # reciprocal vectors of the reduced cell
_NEIGHBOURS = np.array(list(itertools.product((0, -1, 1), repeat=3)))


@dataclass(frozen=True, eq=False)
class BandPath:
    """k points as rows, in reciprocal vectors, and the index and name of each special point among them.

    The path jumps where two special points follow each other directly. `to_reduced` are the cell's `reducing_steps`.
    """

    points: FloatArray
    labels: list[tuple[int, str]]
    to_reduced: IntArray

    def name_of(self, k: FloatArray, cell_maps: IntArray | None = None) -> str:
        """A special point such as "Γ", a share of a line such as "0.84 Γ-X", or else the three numbers.

        A point off the path takes the name of an equivalent one: by a reciprocal vector, by time reversal, or by one
        of the `cell_maps` of some operations.
        """
        turned = k[None] if cell_maps is None else np.unique(cell_maps, axis=0) @ k
        images = np.vstack([turned, -turned]) @ self.to_reduced.T
        images = (images - np.rint(images) + _NEIGHBOURS[:, None]).reshape(-1, 3)
        name = self._name_on_path((self.to_reduced @ k)[None]) or self._name_on_path(images)
        return name or "({:.3f}, {:.3f}, {:.3f})".format(*k)

    def are_same(self, first: FloatArray, second: FloatArray) -> bool:
        """Whether two points differ by no more than a reciprocal vector and time reversal."""
        offsets = np.array([first - second, first + second]) @ self.to_reduced.T
        return bool(np.linalg.norm(offsets - np.rint(offsets), axis=1).min() < _NEAR)

    def _name_on_path(self, tried: FloatArray) -> str | None:
        """The name of a place on the path at which one of some points of the reduced cell's zone lies."""
        points = self.points @ self.to_reduced.T
        for n, name in self.labels:
            if np.linalg.norm(tried - points[n], axis=1).min() < _NEAR:
                return name
        for (first, start), (last, end) in itertools.pairwise(self.labels):
            line = points[last] - points[first]
            offsets = tried - points[first]
            shares = offsets @ line / max(line @ line, 1e-12)
            is_near = np.linalg.norm(offsets - np.outer(shares, line), axis=1) < _NEAR
            on_line = shares[is_near & (shares > 0) & (shares < 1)]
            if last > first + 1 and len(on_line):
                return f"{on_line[0]:.2f} {start}-{end}"
        return None


def standard_path(system: System, count: int = 200) -> BandPath:
    """About `count` points along the path of Setyawan and Curtarolo, from ASE. A molecule has Γ alone."""
    to_reduced = reducing_steps(lattice_vectors(system))
    if not system.periodic:
        return BandPath(np.zeros((1, 3)), [(0, "Γ")], to_reduced)
    axes = np.flatnonzero(system.pbc)
    vectors = (to_reduced @ lattice_vectors(system))[axes] * BOHR_IN_ANGSTROM
    along_axes, labels = _path_of_metric((vectors @ vectors.T).tobytes(), len(axes), count)
    points = np.zeros((len(along_axes), 3))
    points[:, axes] = along_axes
    return BandPath(points @ np.linalg.inv(to_reduced).round().T, list(labels), to_reduced)


@lru_cache(maxsize=8)
def _path_of_metric(metric: bytes, dimensions: int, count: int) -> tuple[FloatArray, list[tuple[int, str]]]:
    """The points and labels for a cell with these scalar products of its vectors, whichever hand it has."""
    from ase.cell import Cell

    # ASE knows the lattices of sheets and chains only in the xy plane and along x, on the first axes.
    turned = np.zeros((3, 3))
    turned[:dimensions, :dimensions] = np.linalg.cholesky(np.frombuffer(metric).reshape(dimensions, -1))
    path = Cell(turned).bandpath(npoints=count, pbc=[axis < dimensions for axis in range(3)])
    labels = {
        int(n): "Γ" if name == "G" else name
        for name, special in path.special_points.items()
        if name in path.path
        for n in np.flatnonzero(np.abs(path.kpts - special).max(axis=1) < 1e-9)
    }
    return path.kpts[:, :dimensions], sorted(labels.items())

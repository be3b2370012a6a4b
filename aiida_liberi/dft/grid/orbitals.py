"""Orbitals on a wedge: the density of a density matrix and the matrix of a potential, a patch at a time."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from aiida_liberi.dft.grid.products import Images, Room, add_half_matrix, density_of
from aiida_liberi.dft.grid.sampling import Tables, reach_of, sample
from aiida_liberi.dft.grid.wedge import BOX, Wedge
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import MISSING, Pattern
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.lattice import images_within, lattice_vectors
from aiida_liberi.engine.simd.scratch import Scratch
from aiida_liberi.engine.system import System


class GridShells:
    """The `shells` of some species, and the images that reach each patch of a wedge.

    Atoms of other species are left out, and so are the `skipped` ones. `dtype` is that of the values.
    """

    def __init__(
        self,
        system: System,
        shells: Mapping[str, Sequence[Shell]],
        wedge: Wedge,
        dtype: type,
        skipped: Sequence[int] = (),
    ) -> None:
        self.wedge = wedge
        self.tables = Tables.of(list(shells.values()), dtype)
        species = np.array([[*shells, symbol].index(symbol) for symbol in system.symbols])
        species[list(skipped)] = len(shells)
        radii = np.array([*map(reach_of, shells.values()), -np.inf])[species]
        self.images = [
            _images_that_reach(system, species, radii, wedge.positions(patch))
            for patch in range(len(wedge.patches))
        ]

    def values(self, patch: int) -> Iterator[np.ndarray]:
        """For each box of a patch the functions that reach it, as [value or gradient axis, function, point]."""
        images = self.images[patch]
        for reaches, points in zip(images.reaches, self.wedge.positions(patch), strict=True):
            functions = self.tables.sizes[images.species[reaches]].sum()
            out = np.empty((4, functions, BOX), self.tables.radial.dtype)
            sample(self.tables, images.species, images.centers, np.flatnonzero(reaches), points, out)
            yield out


class GridOrbitals:
    """A system's orbitals on a wedge. Matrices are on the `pattern`, which is that of `overlapping_links`.

    `dtype` is that of the products: in single precision, their rounding is still far below the error of the grid.
    """

    def __init__(self, system: System, pattern: Pattern, wedge: Wedge, dtype: type) -> None:
        shells = GridShells(
            system, {label: basis.shells for label, basis in system.bases.items()}, wedge, dtype
        )
        self.pattern = pattern
        self.wedge = wedge
        self._tables = shells.tables
        self._images = shells.images
        self._links = [_links_between(images, pattern) for images in shells.images]
        self._scratch = Scratch()

    def density(self, patch: int, matrices: FloatArray) -> FloatArray:
        """The field ρ = Σ D_ij φ_i φ_j in a patch, for the `values` of Hermitian `Blocks`."""
        links = self._links[patch]
        starts = np.where(links == MISSING, MISSING, self.pattern.starts[links])
        points = self.wedge.positions(patch)
        density = np.zeros((len(matrices), 4, len(points) * BOX))
        density_of(self._tables, self._images[patch], points, starts, matrices, self._room(patch), density)
        return density

    def half_matrix(self, patch: int, potential: FloatArray) -> Blocks:
        """A patch's share of M, where M + Mᵀ is ∫ u₀ φ_i φ_j + u · ∇(φ_i φ_j), for the field (u₀, u) in that patch.

        It holds only the links that the patch adds to.
        """
        links = self._links[patch]
        used = np.zeros(len(self.pattern), bool)
        used[links[links != MISSING]] = True
        half = Blocks.zeros(self.pattern[used], len(potential))
        places = np.searchsorted(np.flatnonzero(used), links)
        starts = np.where(links == MISSING, MISSING, half.pattern.starts[places])
        weighted = potential * self.wedge.volumes[self.wedge.patches[patch]]
        weighted[:, 0] /= 2
        by_box = weighted.reshape(len(potential), 4, -1, BOX).transpose(2, 0, 1, 3)
        by_box = np.ascontiguousarray(by_box, self._tables.radial.dtype)
        points = self.wedge.positions(patch)
        add_half_matrix(
            self._tables, self._images[patch], points, starts, by_box, self._room(patch), half.values
        )
        return half

    def _room(self, patch: int) -> Room:
        """This thread's working arrays, large enough for each box of a patch."""
        images = self._images[patch]
        n = int((images.reaches @ self._tables.sizes[images.species]).max())

        def array(name: str, size: int) -> np.ndarray:
            return self._scratch(name, size).view(self._tables.radial.dtype)[:size]

        orbitals = array("orbitals", 4 * n * BOX).reshape(4, n, BOX)
        return Room(orbitals, array("mixed", n * BOX).reshape(n, BOX), array("square", n * n))


def overlapping_links(system: System, symmetry: Symmetry) -> Pattern:
    """The links whose orbitals overlap. A link comes with its reverse and with all its images, or not at all."""
    radii = {label: reach_of(basis.shells) for label, basis in system.bases.items()}
    pattern = Pattern.within(system, np.array([radii[symbol] for symbol in system.symbols]))
    # Where orbitals just touch, the rounding of the geometry can part a link from its images.
    classes = symmetry.classes(pattern)
    kept = np.zeros(len(pattern), bool)
    kept[classes[(classes != MISSING).all(axis=1)]] = True
    reverse = pattern.find(pattern.second, pattern.first, -pattern.cells)
    kept &= (reverse != MISSING) & kept[reverse]
    return pattern if kept.all() else pattern[kept]


def _images_that_reach(system: System, species: IntArray, radii: FloatArray, points: FloatArray) -> Images:
    """The images of atoms that are within their radii of any of some points, given as [box, axis, point]."""
    lattice = lattice_vectors(system)
    middle = points.mean(axis=(0, 2))
    offsets = points - middle[:, None]
    squares = (offsets**2).sum(axis=1)
    atoms, cells = images_within(system.positions - middle, radii + np.sqrt(squares.max()), lattice)
    centers = system.positions[atoms] + cells @ lattice
    # |p - c|² = p² - 2 p·c + c² for all points and images is one matrix product.
    left = np.column_stack([-2 * (centers - middle), np.ones(len(atoms))])
    right = np.concatenate([offsets, squares[:, None]], axis=1)
    nearest = (left @ right).min(axis=2) + ((centers - middle) ** 2).sum(axis=1)
    reaches = nearest < radii[atoms] ** 2
    kept = reaches.any(axis=0)
    return Images(atoms[kept], cells[kept], species[atoms[kept]], centers[kept], reaches[:, kept].copy("C"))


def _links_between(images: Images, pattern: Pattern) -> IntArray:
    """The link from each image to each other one, or `MISSING` if they share no box or do not overlap."""
    links = pattern.find(images.atoms[:, None], images.atoms, images.cells - images.cells[:, None])
    return np.where(images.reaches.T @ images.reaches, links, MISSING)

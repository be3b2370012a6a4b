"""A finished DFT run: its atoms, its Hamiltonian and its overlap matrix."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.levels import Eigenproblem, Span, batches, density_matrices, levels_at
from aiida_liberi.dft.functionals import functional_named
from aiida_liberi.dft.ingredients import Ingredients
from aiida_liberi.dft.matrices.bloch import checked_k, is_real_point, mesh_points
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.matrices.user_arrays import blocks_of_arrays, dense_at, hermitian_pair
from aiida_liberi.dft.pseudopotential import Pseudopotential, radial_table
from aiida_liberi.dft.user_ingredients import (
    HubbardTerms,
    checked_density,
    checked_hubbard,
    checked_pseudopotentials,
    checked_sampling,
    checked_species,
)
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.density import checked_kmesh
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError, InputWarning, located
from aiida_liberi.machine.capacity import require_memory

ROOM_TEMPERATURE = 9.5004e-4  # kT at 300 K, in hartree
_COLDEST = 1e-6  # a step function has no Fermi level to solve for
_DEGENERATE = 1e-5  # hartree between two levels that symmetry may make equal
_MORE_MEMORY = "use a machine with more memory, or a smaller cell"

CoreTables = Mapping[str, tuple[ArrayLike, ArrayLike] | None]


class Run:
    """A converged LDA or GGA calculation in atomic orbitals. `read_run` makes one from a code's files.

    Energies are in hartree. A block M(T)[i, j] joins the function i of the home cell to the function j of the
    cell T, and M(k) = Σ_T exp(2πi k·T) M(T), with k in reciprocal vectors.

    Parameters
    ----------
    system
        The atoms and the orbitals that the matrices belong to.
    hamiltonian
        H(T) as (cells, n, n), or (2, cells, n, n) for two spins. Without `cells`, (n, n) or (2, n, n).
    overlap
        S(T) as (cells, n, n). Without `cells`, (n, n).
    electrons
        The valence electrons of one cell.
    cells
        The T of each block, as rows of three whole numbers. None for a molecule.
    convention
        The order and signs of the functions in the matrices.
    core_densities
        For each species, the core correction of its pseudopotential as (r, ρ) in bohr and electrons/bohr³, or
        None if it has none. For a species that is left out it is unknown, and `hybrid` warns of that.
    temperature
        kT of the Fermi function that fills the levels.
    moment
        Up minus down electrons, if the run fixed that number.
    name
        What to call the run in messages and reports.
    functional
        Such as "pbe", "lda" (Perdew and Zunger's) or "pbesol"; or libxc's parts, as in "gga_x_b86+gga_c_lyp".
    density_matrix
        The D(T) that built H, in the shape of `hamiltonian`. With one spin it holds both electrons.
    kmesh, kshift
        The mesh k = (i + kshift)/kmesh on which the run summed its density. It serves where `density_matrix` is not
        given. With neither, a crystal is taken to be converged in k.
    hubbard
        For each species of a DFT+U run, the U - J of some shells, in hartree. A shell is its number in the species'
        basis, from 0, for the occupations (DS + SD)/2; or a `Shell` p, for the occupations ⟨p|D|p⟩.
    pseudopotentials
        A `Pseudopotential` for each species, which also gives its core density. With them, `hybrid` checks H.
    """

    def __init__(
        self,
        system: System,
        hamiltonian: ArrayLike,
        overlap: ArrayLike,
        electrons: float,
        cells: ArrayLike | None = None,
        convention: str = "standard",
        *,
        core_densities: CoreTables | None = None,
        temperature: float = ROOM_TEMPERATURE,
        moment: float | None = None,
        name: str = "the run",
        functional: str = "pbe",
        density_matrix: ArrayLike | None = None,
        kmesh: Sequence[int] | None = None,
        kshift: Sequence[float] | None = None,
        hubbard: HubbardTerms | None = None,
        pseudopotentials: Mapping[str, Pseudopotential] | None = None,
    ) -> None:
        if not isinstance(system, System):
            raise InputError(f"system must be a System, not {type(system).__name__}")
        order = Convention(system, convention)
        hamiltonian_blocks = blocks_of_arrays(
            system, hamiltonian, cells, order, "the Hamiltonian", spins=True
        )
        overlap_blocks = blocks_of_arrays(system, overlap, cells, order, "the overlap", spins=False)
        # The public arrays say by their shape alone whether there are two spins.
        spin = Spin.COLLINEAR if len(hamiltonian_blocks) == 2 else Spin.PAIRED
        filling = Filling(electrons, temperature, moment, spin)
        if kshift is not None and kmesh is None:
            raise InputError("kshift needs kmesh")
        sampling = (
            None if kmesh is None else checked_sampling(system, checked_run_mesh(system, kmesh), kshift)
        )
        ingredients = Ingredients(
            functional=functional_named(functional),
            pseudopotentials=checked_pseudopotentials(system, pseudopotentials),
            hubbard=checked_hubbard(system, hubbard),
            sampling=sampling,
        )
        self._take(system, hamiltonian_blocks, overlap_blocks, filling, convention, name)
        self._take_ingredients(ingredients, core_densities)
        if density_matrix is not None:
            given = blocks_of_arrays(system, density_matrix, cells, order, "the density matrix", spins=True)
            density = checked_density(given, self.overlap_blocks, self.filling)
            self.ingredients: Ingredients = replace(self.ingredients, density=density)

    @classmethod
    def of_blocks(
        cls,
        system: System,
        hamiltonian: Blocks,
        overlap: Blocks,
        filling: Filling,
        convention: str,
        *,
        core_densities: CoreTables | None = None,
        name: str = "the run",
        ingredients: Ingredients | None = None,
    ) -> "Run":
        """The run of blocks in the standard order, with a Hamiltonian for each channel of `filling.spin`.

        `convention` is the order in which its methods give dense arrays. This is not a part of the public interface.
        """
        run = cls.__new__(cls)
        run._take(system, hamiltonian, overlap, filling, convention, name)
        run._take_ingredients(ingredients or Ingredients(), core_densities)
        return run

    def with_ingredients(self, **changes: Any) -> "Run":
        """A copy with some other `Ingredients`. This is not a part of the public interface."""
        run = copy.copy(self)
        run.ingredients = replace(self.ingredients, **changes)
        return run

    def with_matrices(self, hamiltonian: Blocks, overlap: Blocks, filling: Filling) -> "Run":
        """A copy with other matrices and another filling. This is not a part of the public interface."""
        run = copy.copy(self)
        run._take(self.system, hamiltonian, overlap, filling, self.convention, self.name)
        return run

    def _take(
        self,
        system: System,
        hamiltonian: Blocks,
        overlap: Blocks,
        filling: Filling,
        convention: str,
        name: str,
    ) -> None:
        """Check the parts, and keep them. H and S are in the standard order, on one pattern."""
        self.system = system
        self.name = str(name)
        self.order = Convention(system, convention)
        self.convention = self.order.name
        self.hamiltonian_blocks, self.overlap_blocks = hermitian_pair(
            system, filling.spin, hamiltonian, overlap
        )
        self.filling = _checked_filling(system, filling)

    def _take_ingredients(self, ingredients: Ingredients, core_densities: CoreTables | None) -> None:
        """Keep them. A pseudopotential also gives its species' valence charge and core density."""
        known = ingredients.pseudopotentials
        valences = {**ingredients.valences, **{label: own.valence for label, own in known.items()}}
        self.ingredients = replace(ingredients, valences=valences)
        self.core_densities = {label: own.core for label, own in known.items()}
        self.core_densities |= _checked_cores(self.system, core_densities)

    def __repr__(self) -> str:
        return f"<Run {self.name}: {len(self.system.symbols)} atoms, {self.electrons:g} electrons>"

    @property
    def electrons(self) -> float:
        """The valence electrons of one cell."""
        return self.filling.electrons

    @property
    def functional(self) -> str:
        """The run's own functional: "pbe", "lda", "pbesol", and so on."""
        return self.ingredients.functional

    @property
    def ions(self) -> list[str]:
        """The species of each atom that is not a ghost. This is not a part of the public interface."""
        return [symbol for atom, symbol in enumerate(self.system.symbols) if atom not in self.system.ghosts]

    @property
    def spin(self) -> Spin:
        """The kind of spin."""
        return self.filling.spin

    @property
    def spins(self) -> int:
        """1, or 2 for a spin-polarised run."""
        return self.spin.channels

    def overlap(self, k: ArrayLike | None = None) -> np.ndarray:
        """S(k) as (n, n), or as (points, n, n) for rows of k points. By default k is Γ."""
        return np.asarray(dense_at(self.overlap_blocks, checked_k(self.system, k), self.order)[0])

    def hamiltonian(self, k: ArrayLike | None = None) -> np.ndarray:
        """H(k) as (spins, n, n), or as (spins, points, n, n) for rows of k points."""
        return dense_at(self.hamiltonian_blocks, checked_k(self.system, k), self.order)

    def levels(self, k: ArrayLike | None = None) -> FloatArray:
        """The eigenvalues, ascending, as (spins, n) or (spins, points, n).

        Where the orbitals are linearly dependent there are fewer than n, and infinity fills the last places.
        """
        points = checked_k(self.system, k)
        real = bool(is_real_point(points).all())
        require_memory(self._solving_bytes(real), f"solving for {self.system.size:,} levels", _MORE_MEMORY)
        return levels_at(self.hamiltonian_blocks, self.overlap_blocks, points)

    def orbitals(self, occupied: int, empty: int) -> FloatArray:
        """The highest `occupied` and the lowest `empty` levels at Γ, as real columns in the run's `convention`.

        The shape is (n, m), or (2, n, m) for two spins, with the m levels in rising order. Which are occupied
        follows from the electrons at Γ alone. Each column is normalised in one cell.
        """
        for name, value in (("occupied", occupied), ("empty", empty)):
            if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
                raise InputError(
                    f"the number of {name} levels must be a whole number, 0 or more, not {value!r}"
                )
        require_memory(self._solving_bytes(real=True), "finding the orbitals", _MORE_MEMORY)
        levels, coefficients = Span(self.overlap()).states(self.hamiltonian())
        counts, sets = self.filling.of(levels[:, None], np.ones(1))[0].sum(axis=(1, 2)), []
        for own, columns, filled in zip(
            levels, coefficients, np.floor(counts + 0.51).astype(int), strict=True
        ):
            first, stop, usable = filled - occupied, filled + empty, int(np.isfinite(own).sum())
            if not 0 <= first < stop <= usable:
                raise InputError(
                    f"{self.name} has {filled} occupied and {usable - filled} empty levels at Γ, "
                    f"so {occupied} and {empty} cannot be chosen"
                )
            if any(0 < edge < usable and own[edge] - own[edge - 1] < _DEGENERATE for edge in (first, stop)):
                message = (
                    "the chosen levels hold only a part of a degenerate set, and so an arbitrary mixture"
                )
                warnings.warn(f"{message}: take more or fewer", InputWarning, stacklevel=2)
            chosen = columns[:, first:stop]
            # A sign is arbitrary. The first large coefficient is made positive, so that results repeat.
            leading = np.argmax(np.abs(chosen) > 0.4 * np.abs(chosen).max(axis=0), axis=0)
            sets.append(chosen * np.sign(chosen[leading, np.arange(stop - first)]))
        return np.array(sets if self.spin is Spin.COLLINEAR else sets[0])

    def density(self, kmesh: Sequence[int] | None = None) -> np.ndarray:
        """The density matrix on a Γ-centred mesh, as (spins, points, n, n), from the eigenvectors of H and S.

        With one spin it holds both electrons. A molecule has one point. The matrices that the codes store are
        cut to the pairs of atoms that H joins, which is too short for exchange.
        """
        points = mesh_points(checked_run_mesh(self.system, kmesh))
        n = self.system.size
        shape = (self.spins, len(points), n, n)
        kind = np.dtype(complex if points.any() else float)
        size = kind.itemsize * math.prod(shape) + self._solving_bytes(not points.any())
        require_memory(size, f"the density on {len(points):,} k points", "use a coarser k mesh")
        problem = Eigenproblem(self.hamiltonian_blocks, self.overlap_blocks)
        levels = np.empty(shape[:-1])
        # The filling needs all levels first. Until then the result holds the coefficients.
        matrices = np.empty(shape, kind)
        for batch in batches(points, n):
            levels[:, batch], matrices[:, batch] = problem.states(points[batch], n)
        occupations, _ = self.filling.of(levels, np.full(len(points), 1 / len(points)))
        electrons = occupations * self.spin.electrons_per_level
        for batch in batches(points, n):
            matrices[:, batch] = self.order.apply(density_matrices(matrices[:, batch], electrons[:, batch]))
        return matrices

    def _solving_bytes(self, real: bool) -> int:
        """The memory that solving at one k point takes: S and its factor, and H and its states for each spin."""
        return (8 if real else 16) * self.system.size**2 * (2 + 3 * self.spins)


def checked_run_mesh(system: System, kmesh: Sequence[int] | None) -> tuple[int, int, int]:
    """The k mesh as three numbers. A molecule may be given the mesh of Γ alone."""
    return checked_kmesh(system, None if np.array_equal(kmesh, (1, 1, 1)) else kmesh)  # type: ignore[arg-type]


def _checked_filling(system: System, given: Filling) -> Filling:
    numbers = [given.electrons, given.temperature, given.moment or 0.0]
    count, heat, excess = real_array(numbers, "electrons, temperature and moment").tolist()
    polarised = given.spin is Spin.COLLINEAR
    if not 0 < count <= 2 * system.size - abs(excess):
        raise InputError(f"{count:g} electrons do not fit in {system.size} functions")
    if not 0 <= heat <= 1:
        raise InputError(f"temperature is kT in hartree, and must be from 0 to 1, not {heat:g}")
    if excess and (not polarised or abs(excess) > count):
        raise InputError(f"a moment of {excess:g} needs two spins, and at least as many electrons")
    moment = excess if polarised and given.moment is not None else None
    return Filling(count, max(heat, _COLDEST), moment, given.spin)


def _checked_cores(system: System, tables: CoreTables | None) -> dict[str, Shell | None]:
    """Each table as an s shell, whose spline gives ρ at any radius."""
    cores: dict[str, Shell | None] = {}
    for label, table in checked_species(system, tables, "a core density").items():
        with located(f"the core density of {label}"):
            cores[label] = radial_table(table, "the densities")
    return cores

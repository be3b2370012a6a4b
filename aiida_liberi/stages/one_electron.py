"""One-electron matrices: the overlap of any system, and a molecule's kinetic energy and nuclear attraction."""

import warnings
from functools import partial

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.electrons.bloch import CellMatrices
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.one_center import one_center_kinetic, one_center_overlap
from aiida_liberi.engine.overlaps.one_electron import OneElectronPair
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.two_center import TwoCenter
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning, InputError
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages.accuracy import warn_of_steps
from aiida_liberi.stages.overlaps import build_each
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.parallel.tasks import run_tasks
from aiida_liberi.stages.transform import transform_orbitals

_COINCIDENT = 1e-11  # bohr; two atoms that are closer than this are one centre


def overlap_cells(system: System, settings: Settings, resources: Resources) -> CellMatrices:
    """S(T) in the standard order, for every lattice vector T at which orbitals meet. Both T and -T are there."""
    matrices, error = _two_center_cells(system, settings.tolerance, resources, kinetic=False)
    _warn_if_missed(error, settings.tolerance)
    return CellMatrices(matrices.cells, matrices.values[0])


def _two_center_cells(
    system: System, tolerance: float, resources: Resources, kinetic: bool
) -> tuple[CellMatrices, float]:
    """S(T), and with `kinetic` also T(T), as [matrix, cell, n, n], and their likely error. A task is two species."""
    radials = {label: _trimmed(basis, tolerance) for label, basis in system.bases.items()}
    pairs = PairList.within(system, {label: own.radius for label, own in radials.items()})
    cells, cell_of = np.unique(np.vstack([pairs.cells, -pairs.cells]), axis=0, return_inverse=True)
    require_memory(8 * (1 + kinetic) * len(cells) * system.size**2, "the overlap", "use a smaller cell")
    values, errors = np.zeros((1 + kinetic, len(cells), system.size, system.size)), [0.0]
    species, kind_of = np.unique(np.array(system.symbols)[pairs.atoms], axis=0, return_inverse=True)
    members = [np.flatnonzero(kind_of.ravel() == kind) for kind in range(len(species))]

    def place(task: int, result: tuple[FloatArray, float]) -> None:
        (blocks, error), chosen = result, members[task]
        forward, backward = cell_of.reshape(2, -1)[:, chosen, None, None]
        starts = system.offsets[pairs.atoms[chosen]]
        rows = starts[:, 0, None, None] + np.arange(blocks.shape[2])[:, None]
        columns = starts[:, 1, None, None] + np.arange(blocks.shape[3])
        values[:, forward, rows, columns] = values[:, backward, columns, rows] = blocks
        errors.append(error)

    shared = TwoCenter(radials, tolerance), [pairs[chosen] for chosen in members], kinetic
    run_tasks(_two_center_blocks, shared, range(len(members)), place, resources)
    return CellMatrices(cells, values), max(errors)


def _two_center_blocks(shared: tuple[TwoCenter, list[PairList], bool], task: int) -> tuple[FloatArray, float]:
    """The blocks of pairs that all have the same two species, as `TwoCenter.blocks` gives them."""
    two_center, pairs, kinetic = shared[0], shared[1][task], shared[2]
    left, right = (pairs.system.symbols[atom] for atom in pairs.atoms[0])
    bonds = pairs.bonds
    apart = np.linalg.norm(bonds, axis=1) > _COINCIDENT
    blocks, error = np.empty((1 + kinetic, len(pairs), *pairs.shapes[0])), 0.0
    if apart.any():
        blocks[:, apart], error = two_center.blocks(left, right, bonds[apart], kinetic)
    if not apart.all():
        for matrix, integrals in zip(blocks, (one_center_overlap, one_center_kinetic), strict=False):
            matrix[~apart] = integrals(pairs.system.bases[left], pairs.system.bases[right])
    return blocks, error


def _trimmed(basis: Basis, tolerance: float) -> Radials:
    """The radial functions, without the tails that are negligible at this tolerance."""
    scale = max(1.0, *(shell.norm for shell in basis)) ** 1.5
    return Radials.of(basis).trimmed(budget.ORBITAL_TAIL * tolerance / scale)


def _warn_if_missed(error: float, tolerance: float) -> None:
    if error > tolerance:
        warnings.warn(
            f"the one-electron integrals may be off by {error:.1e}, above the tolerance of {tolerance:g}: "
            "the orbitals are too sharp or too rough for it",
            AccuracyWarning,
            stacklevel=4,
        )


def one_electron_matrices(system: System, settings: Settings, resources: Resources) -> FloatArray:
    """S, T and V as (3, n, n). V is the attraction of point nuclei with their full charge."""
    for atom, element in enumerate(system.elements):
        if element == "X" and atom not in system.ghosts:
            raise InputError(
                f"the nuclear charge of {system.symbols[atom]!r} is unknown: name it in elements="
            )
    warn_of_steps(system, settings.tolerance)
    charges, offsets = system.charges, system.offsets
    matrices, error = np.zeros((3, system.size, system.size)), 0.0
    with one_blas_thread():
        builder = PairBuilder.of(transform_orbitals(system.bases, settings).bases, settings)
        pairs = builder.pairs_of(system)
        keys = pairs.keys()
        built = build_each(partial(OneElectronPair.of, builder, charges.max()), keys, resources)
        for key, atoms, origin, bond in zip(keys, pairs.atoms, pairs.origins, pairs.bonds, strict=True):
            rows, columns = (slice(offsets[atom], offsets[atom + 1]) for atom in atoms)
            blocks, own = built[key].blocks(
                bond, system.positions[charges > 0] - origin, charges[charges > 0]
            )
            error = max(error, own)
            matrices[:, rows, columns], matrices[:, columns, rows] = blocks, blocks.swapaxes(1, 2)
    _warn_if_missed(error, settings.tolerance)
    return (matrices + matrices.swapaxes(1, 2)) / 2

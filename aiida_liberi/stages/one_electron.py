"""The overlap, kinetic and nuclear-attraction matrices of a molecule."""

import warnings
from functools import partial

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.one_electron import OneElectronPair
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning, InputError
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.accuracy import warn_of_steps
from aiida_liberi.stages.overlaps import build_each
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.transform import transform_orbitals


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
    if error > settings.tolerance:
        warnings.warn(
            f"the one-electron integrals may be off by {error:.1e}, above the tolerance of {settings.tolerance:g}: "
            "the orbitals are too sharp or too rough for it",
            AccuracyWarning,
            stacklevel=3,
        )
    return (matrices + matrices.swapaxes(1, 2)) / 2

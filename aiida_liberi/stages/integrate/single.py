"""The one block (ab|cd) of a system of four atoms."""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.quartets.derivatives import gradient_blocks
from aiida_liberi.engine.quartets.estimate import estimate_from, finer_than, place
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.results import Transforms
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.accuracy import warn_if_missed, warn_of_steps
from aiida_liberi.stages.transform import transform_orbitals


def single_block(
    system: System, settings: Settings, derivatives: bool
) -> tuple[FloatArray, FloatArray | None, float]:
    """The integrals [i, j, k, l], their derivatives [centre, axis, i, j, k, l] if asked for, and the error estimate."""
    pairs = PairList(system, np.arange(4).reshape(2, 2), np.zeros((2, 3), np.int64))
    if derivatives:
        warn_of_steps(system, settings.tolerance)
    with one_blas_thread():
        transforms = transform_orbitals(system.bases, settings)
        ours, better = (
            _values(pairs, transforms, each, derivatives)
            for each in (settings, finer_than(settings, derivatives))
        )
    estimate = estimate_from(float(np.abs(ours - better).max()), settings)
    warn_if_missed(estimate, "the integral", settings, system)
    ours = ours.reshape(-1, *pairs.shapes.ravel())
    return ours[0], ours[1:].reshape(4, 3, *ours.shape[1:]) if derivatives else None, estimate


def _values(pairs: PairList, transforms: Transforms, settings: Settings, derivatives: bool) -> FloatArray:
    """One flat array: the block of the two pairs at these settings, and then its derivatives if they are asked for."""
    builder = PairBuilder.of(transforms.bases, settings)
    placed = place(pairs, (builder.for_derivatives() if derivatives else builder).density)
    integrator = Integrator(placed, settings)
    quartet = Quartets.at_home(np.array([0]), np.array([1]), settings.tolerance)
    blocks = [integrator.blocks(placed, quartet)]
    if derivatives:
        blocks += gradient_blocks(integrator, place(pairs, builder.gradient_density), quartet)
    return np.concatenate(blocks, axis=None)

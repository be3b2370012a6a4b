from dataclasses import replace

import numpy as np
import pytest

from aiida_liberi.engine.contraction.forces import pair_forces
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.gradients import center_derivatives
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.engine.quartets.twin import plain_blocks
from tests.libcint import SMALL, WATER, Twin


def plain_forces(integrator, pairs, gradient, quartets, densities):
    """The force kernel's twin: form the derivative integrals, and contract them with einsum."""
    pair, offsets, total = quartets.bra[0], pairs.system.offsets, np.zeros((len(densities), 2, 2, 3))
    blocks = plain_blocks(integrator, gradient, replace(quartets, bra=0 * quartets.bra))
    for ket, block in zip(quartets.ket, blocks, strict=True):
        i, j, k, l = (slice(*offsets[atom : atom + 2]) for atom in (*pairs.atoms[pair], *pairs.atoms[ket]))
        slopes = center_derivatives(integrator.kets.densities[pair].layout, block)
        slopes = slopes.reshape(*slopes.shape[:4], *pairs.shapes[ket]) / 2 ** pairs.on_site[[pair, ket]].sum()
        for sums, d in zip(total, densities, strict=True):
            sums[0] += np.einsum("cxijkl,ij,kl->cx", slopes, (d + d.T)[i, j], (d + d.T)[k, l])
            for first, second in ((d, d.T), (d.T, d)):
                sums[1] += np.einsum("cxijkl,il,jk->cx", slopes, first[i, l], second[j, k])
                sums[1] += np.einsum("cxijkl,ik,jl->cx", slopes, first[i, k], second[j, l])
    return total


@pytest.mark.parametrize("tolerance", [1e-5, 1e-11], ids=["single", "mixed"])
@pytest.mark.parametrize("pair", [0, 1])
def test_the_force_kernel_equals_the_contraction_of_plain_derivative_integrals(pair, tolerance):
    system, settings = Twin(*WATER, SMALL).system, Settings(tolerance=1e-4)
    overlaps = overlaps_of(system, settings, Resources(workers=1))
    pairs, own = overlaps.pairs, overlaps.pairs[pair : pair + 1]
    gradient = Placed([overlaps.builder().gradient_density(*own.keys()[0])], own.origins, own.bonds)
    densities = np.random.default_rng(0).normal(0, 0.2, (2, system.size, system.size))
    integrator, kets = Integrator(overlaps.placed, settings), np.arange(len(pairs))
    quartets = Quartets.at_home(0 * kets + pair, kets, tolerance)
    exact = plain_forces(integrator, pairs, gradient, quartets, densities)
    assert np.abs(exact).max() > 0.01
    ours = pair_forces(integrator, pairs, gradient, quartets, Density.of(system, densities))
    assert np.abs(ours - exact).max() < tolerance

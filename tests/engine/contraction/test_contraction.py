"""The contraction's compiled loops against plain NumPy, on a sheet whose two atoms differ in size."""

from itertools import product

import numpy as np
import pytest
from scipy.special import erfc

from aiida_liberi.engine.contraction.jk import Halves
from aiida_liberi.engine.contraction.links import IK, OPPOSITE, Links
from aiida_liberi.engine.contraction.listing import listed, weights_of
from aiida_liberi.engine.contraction.screening import Selection
from aiida_liberi.engine.contraction.sizes import clouds_of
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.symmetry.classes import unrelated
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import Twin

BASIS = {"He": [[0, [0.5, 1]], [1, [0.6, 1]], [2, [0.8, 1]]], "Be": [[1, [0.4, 1]]]}
SETTINGS, KMESH = Settings(tolerance=1e-5, omega=0.3), (3, 2, 1)


@pytest.fixture(scope="module")
def overlaps():
    sheet = Twin(["He", "Be"], [[0, 0, 0], [1.5, 1.2, 1]], BASIS, cell=[[4.6, 0.2, 1], [0.9, 4.8, 0.1]])
    return overlaps_of(sheet.system, SETTINGS, Resources(workers=1))


def random_density(system, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, 6, system.size, system.size))
    return Density.of(system, real + 1j * imaginary, KMESH)


def all_quartets(pairs, reach):
    every, steps = range(len(pairs)), range(-reach, reach + 1)
    rows = np.array(list(product(every, every, steps, steps, [0])))
    return Quartets(
        rows[:, 0], rows[:, 1], rows[:, 2:], rows[:, 2:] @ pairs.system.cell, np.full(len(rows), 1e-9)
    )


def plain_sizes(clouds, quartets):
    a, b = quartets.bra, quartets.ket
    distance = np.linalg.norm(clouds.centers[b] + quartets.shifts - clouds.centers[a], axis=1)
    squares, bound = clouds.widths[a] ** 2 + clouds.widths[b] ** 2, clouds.norms[a] * clouds.norms[b]
    field = erfc(distance / np.sqrt(squares + SETTINGS.omega**-2)) / np.sqrt(
        distance**2 + np.pi * squares / 4
    )
    tails = bound * np.exp(-distance / np.maximum(clouds.decays[a], clouds.decays[b]))
    return np.clip(clouds.charges[a] * clouds.charges[b] * field, tails, bound)


@pytest.mark.parametrize("coulomb", [False, True])
def test_halves_are_the_sums_of_their_definition(overlaps, coulomb):
    system, pairs, random = overlaps.system, overlaps.pairs, np.random.default_rng(0)
    density, integrator = random_density(system, 0), Integrator(overlaps.placed, SETTINGS)
    quartets = all_quartets(pairs, 1)[random.permutation(9 * len(pairs) ** 2)[:300]]
    selection = Selection(quartets, random.uniform(1, 3, 300), random.random(300) < 0.5)
    ours, exact = np.zeros((2, 2, 2, *density.pieces.shape))
    Halves.of(integrator, pairs, selection, density, coulomb).add_to(ours, system.offsets)
    links, on_site = Links.of(pairs, quartets, density), pairs.on_site.astype(int)
    names = ["ij", "kl", "ik", "il", "jk", "jl"]
    for n, block in enumerate(integrator.each_block(overlaps.placed, quartets)):
        span = {
            index: slice(*system.offsets[a : a + 2]) for index, a in zip("ijkl", links.atoms[n], strict=True)
        }
        block = block.reshape([each.stop - each.start for each in span.values()])
        factor = selection.copies[n] / 2 ** (on_site[quartets.bra[n]] + on_site[quartets.ket[n]])
        for link in range(0 if coulomb else IK, 6):
            own, other = names[link], names[OPPOSITE[link]]
            met = density.pieces[:, links.cells[n, OPPOSITE[link]], span[other[0]], span[other[1]]]
            weights = 2.0 * (density.parities > 0) if link < IK else np.ones(len(met))
            target = exact[int(link < IK), int(selection.marginal[n]), :, links.cells[n, link]]
            target[:, span[own[0]], span[own[1]]] += factor * np.einsum(
                f"p,ijkl,p{other}->p{own}", weights, block, met
            )
    assert np.abs(exact[0]).max() > 0.01
    assert np.abs(ours - exact).max() < 1e-13


@pytest.mark.parametrize("of_energy", [False, True])
def test_the_listing_holds_every_quartet_above_a_threshold(overlaps, of_energy):
    pairs, clouds, thresholds = (
        overlaps.pairs,
        clouds_of(overlaps.placed, Interaction.of(SETTINGS)),
        np.array([1e-5, 1e-4]),
    )
    density, partner = (random_density(overlaps.system, seed) for seed in (1, 2))
    quartets = all_quartets(pairs, 6)
    blocks = Links.of(pairs, quartets, density).blocks
    norms = density.norms[blocks] * (partner.norms[blocks][:, OPPOSITE] if of_energy else 1)
    weights, sizes = (
        np.column_stack([norms[:, :IK].max(axis=1), norms[:, IK:].max(axis=1)]),
        plain_sizes(clouds, quartets),
    )
    wanted = (sizes[:, None] * weights > thresholds).any(axis=1)
    couples = unrelated(*np.indices((len(pairs),) * 2).reshape(2, -1))
    found = listed(pairs, clouds, couples, weights_of(density, partner if of_energy else None), thresholds)
    assert 2 <= np.abs(found.cells).max() < 6
    assert np.array_equal(found.couples, (quartets.bra * len(pairs) + quartets.ket)[wanted])
    assert np.array_equal(found.cells, quartets.cells[wanted])
    assert np.allclose(found.sizes, sizes[wanted], rtol=1e-12, atol=0)
    assert np.allclose(found.weights, weights[wanted], rtol=1e-12, atol=0)


def test_no_block_is_much_larger_than_its_estimated_size(overlaps):
    quartets = all_quartets(overlaps.pairs, 3)
    sizes = plain_sizes(clouds_of(overlaps.placed, Interaction.of(SETTINGS)), quartets)
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(sizes > 1e-7))[:1000]
    blocks = Integrator(overlaps.placed, SETTINGS).each_block(overlaps.placed, quartets[chosen])
    ratios = [np.abs(block).max() for block in blocks] / sizes[chosen]
    assert 0.02 < np.median(ratios) < ratios.max() < 3

import numpy as np
import pytest
from scipy.special import spherical_jn

from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.quartets import meshes
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.special.harmonics import real_harmonics
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import SMALL, WATER, Twin


def fourier_transforms(placed, pair, k, directions):
    """F̃(k) of every product, as [product, k, direction], with no rotation matrix or Gaunt coefficient."""
    density, frame = placed.densities[pair], placed.pairs.frame[pair]
    (part,), layout = density.parts, density.layout
    radial, reduced = part.transform(k), np.zeros((layout.size, len(k), len(directions)), complex)
    for l in range(part.lmax + 1):
        harmonics = 4 * np.pi * 1j**l * real_harmonics(l, directions @ frame)
        for m in range(-min(l, layout.mmax), min(l, layout.mmax) + 1):
            rows = radial[l, slice(*layout.row_start[abs(m) :][:2])]
            reduced[slice(*layout.reduced_start[m + layout.mmax :][:2])] += (
                rows[:, :, None] * harmonics[l + m]
            )
    phases = np.exp(1j * np.outer(k, directions @ placed.parts.center[placed.pairs.first_part[pair]]))
    return np.tensordot(layout.matrix(frame), reduced, 1) * phases


def test_the_block_kernel_equals_a_plain_sum_over_k_space():
    settings = Settings(lmax=4, lmax_gl=4, tolerance=1e-10)
    placed = overlaps_of(Twin(*WATER, SMALL).system, settings, Resources()).placed
    block = Integrator(placed, settings).blocks(placed, Quartets.at_home([1], [4], 1e-10))
    (x, w), (u, v), phi = *map(np.polynomial.legendre.leggauss, (48, 20)), np.arange(40) * np.pi / 20
    sin = np.sqrt(1 - u**2)
    directions = np.column_stack(
        [np.outer(sin, np.cos(phi)).ravel(), np.outer(sin, np.sin(phi)).ravel(), u.repeat(40)]
    )
    bra, ket = (fourier_transforms(placed, pair, 6 * (1 + x), directions) for pair in (1, 4))
    weights = np.outer(6 * w, v.repeat(40) * np.pi / 20) / (2 * np.pi**2)
    assert block == pytest.approx(
        np.tensordot(bra.conj() * weights, ket, ((1, 2), (1, 2))).real.ravel(), abs=1e-9
    )


def test_laguerre_nodes_and_weights_are_numpys():
    (x, weights), (nodes, plain) = meshes.laguerre_rule(40), np.polynomial.laguerre.laggauss(40)
    assert x == pytest.approx(nodes)
    assert weights == pytest.approx(plain * np.exp(nodes))


@pytest.mark.parametrize("distance", [0.0, 4.0, 40.0])
def test_product_weights_hold_at_any_distance(distance):
    from scipy.special import erf

    mesh = meshes.product_laguerre_mesh(64, 14.0, 40.0, Interaction())
    weights = spherical_jn(0, mesh.samples * distance) @ mesh.spread.reshape(len(mesh.samples), -1)
    exact = np.pi / 2 * erf(distance) / distance if distance else np.sqrt(np.pi)
    assert weights @ np.exp(-(mesh.k**2) / 4) == pytest.approx(exact, abs=1e-10)


def test_the_stretched_mesh_integrates_a_slow_tail_with_few_nodes():
    mesh = meshes.midpoint_mesh(20.0, 1e4, 45.0)
    assert mesh.weights @ (1 + (mesh.k / 60) ** 2) ** -4 == pytest.approx(60 * 5 * np.pi / 32, abs=1e-10)
    assert len(mesh.k) < 1000

"""The compiled loops against plain NumPy."""

import numpy as np
import pytest
from scipy.special import spherical_jn

from aiida_liberi import Shell
from aiida_liberi.engine.overlaps.envelope import PROBE_WEIGHTS, probe_tails
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.layout import layout_of
from aiida_liberi.engine.overlaps.polynomials import PolynomialFit
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.special.harmonics import legendre


def confined(radius, ls):
    r = np.linspace(0, radius, 600)
    return Radials.of(Shell(l, r, r**l * np.cos(r) * (1 - (r / radius) ** 2) ** 4) for l in ls)


def plain_sample(product, radii, lmax):
    """P_L(r) = scale ∫ (f Θ_lm)(g Θ_l'm') Θ_LM du, on one fine rule."""
    (u, weights), layout = np.polynomial.legendre.leggauss(500), product.layout
    order_of_row = np.repeat(np.arange(layout.mmax + 1), np.diff(layout.row_start))
    theta, values = legendre(lmax, u)[order_of_row] * weights, []
    for r in radii:
        channels = []
        for radials, z in zip((product.left, product.right), product.heights, strict=True):
            distances = np.sqrt(r**2 + z**2 - 2 * r * z * u)
            own = legendre(max(radials.l), (r * u - z) / distances)
            functions = zip(radials.l, radials(distances).T, strict=True)
            channels.append(np.array([f * own[m, l] for l, f in functions for m in range(l + 1)]))
        rows = (
            channels[0][layout.channels[:, 0]] * channels[1][layout.channels[:, 1]] * layout.scales[:, None]
        )
        values.append(np.einsum("alu,au->la", theta, rows))
    return np.stack(values, axis=2)


@pytest.mark.parametrize("kind", ["tables", "polynomials", "gradients", "some shells"])
def test_sampling_equals_a_plain_quadrature(kind):
    left, right = confined(3.0, (0, 2, 1)), confined(4.0, (1, 3))
    if kind == "polynomials":
        left, right = (PolynomialFit(each, 1e-8).of_degree(20) for each in (left, right))
    if kind == "gradients":
        left = left.with_gradients()
    layout = layout_of(left.l, right.l, *[((0, 1), (2, 0))] * (kind == "some shells"))
    product, radii = Product(left, right, layout, 2.0, 0.7), np.array([0.2, 1.0, 2.5, 3.2])
    assert product.sample(radii, 9, Resolution(40, 40)) == pytest.approx(
        plain_sample(product, radii, 9), abs=2e-7
    )


def test_the_transform_equals_a_plain_sum():
    left = confined(3.0, (0, 1))
    expansion = Product(left, left, layout_of(left.l, left.l), 1.0, 0.5).expand(7, Resolution(60, 60))
    (r, weights), k = expansion.grid.nodes, np.linspace(0.01, 15, 23)
    bessel = spherical_jn(np.arange(8)[:, None, None], np.outer(r, k))
    assert expansion.transform(k) == pytest.approx(expansion.values * weights @ bessel, abs=1e-13)


def test_the_tails_are_the_largest_norms_of_the_higher_orders():
    transformed = np.random.default_rng(0).normal(size=(6, 4, 9))
    norms = [
        np.sqrt(8 * PROBE_WEIGHTS[:9] * (transformed[l:] ** 2).sum(axis=0)).max(axis=0) for l in range(7)
    ]
    tails = probe_tails(transformed.transpose(0, 2, 1).copy())
    assert tails[:9] == pytest.approx(np.transpose(norms))
    assert not tails[9:].any()

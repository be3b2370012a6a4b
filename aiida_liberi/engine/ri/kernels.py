"""(ab|P) and (P|Q), by the block kernel for any orbitals, and analytically for Gaussians."""

from aiida_liberi.engine.overlaps.builder import PairDensity
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.layout import layout_of
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.refine import refine
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.transform import transform_basis


def lone_density(basis, envelope, tolerance):
    radials = Radials.of(basis).trimmed(1e-3 * tolerance)
    inner = 2 * float(transform_basis(basis, Settings(tolerance=1e-6)).k_range.max())
    product = Product(radials, Radials.unit(radials.radius), layout_of(radials.l, (0,)), 0.0, 0.0)
    l = max(radials.l)
    result = refine(product, Resolution(min(inner, 30.0), inner), envelope, tolerance, range(l, l + 1))
    return PairDensity(product.layout, (result.expansion,), result.error)

"""What building pairs needs to know of one basis."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.envelope import probe, probe_tails, wave_limit
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.layout import layout_of
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.sbt.orbitals import TransformedBasis
from aiida_liberi.engine.settings import Settings

_OUTER = 30.0  # orbitals rarely hold more than half this wave number away from their nucleus


@dataclass(frozen=True, eq=False)
class PreparedBasis:
    """A basis, prepared for one tolerance.

    Attributes
    ----------
    pull
        The χ of the 2010 paper's Eq. (30), averaged over the shells: how strongly the atom draws a centre.
    resolution
        The first grid to try.
    norms
        The largest Coulomb norm of an on-site product, at each node of the coarse k mesh.
    """

    transformed: TransformedBasis
    radials: Radials
    pull: float
    resolution: Resolution
    norms: FloatArray

    @classmethod
    def of(cls, transformed: TransformedBasis, settings: Settings) -> "PreparedBasis":
        """Prepare a basis."""
        shells = transformed.basis.shells
        scale = max(1.0, *(shell.norm for shell in shells)) ** 1.5
        radials = Radials.of(shells).trimmed(budget.ORBITAL_TAIL * settings.tolerance / scale)
        on_site = Product(radials, radials, layout_of(radials.l, radials.l), 0.0, 0.0)
        inner = 3 * float(transformed.k_range.max())
        for _ in range(8):
            resolution = Resolution(min(inner, 2 * _OUTER), inner)
            norms = probe_tails(probe(on_site.expand(2 * max(radials.l), resolution)))[:, 0]
            kmax = wave_limit(
                norms**2, budget.PAIR_WAVES * min(settings.tolerance, 1e-3 * float(norms @ norms))
            )
            if kmax < inner / 2:
                break
            inner *= 2
        resolution = Resolution(min(2 * kmax, _OUTER), 2 * kmax)
        return cls(
            transformed, radials, float(np.mean(transformed.pulls(settings.centers))), resolution, norms
        )

    @cached_property
    def with_gradients(self) -> "PreparedBasis":
        """The species with the radial parts of its orbitals' gradients as further shells."""
        return replace(self, radials=self.radials.with_gradients())

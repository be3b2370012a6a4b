"""One basis, prepared for building pairs."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.overlaps.envelope import probe, probe_tails, wave_limit
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.layout import layout_of
from aiida_liberi.engine.overlaps.polynomials import PolynomialFit
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.sampling import Product
from aiida_liberi.engine.sbt.orbitals import TransformedBasis
from aiida_liberi.engine.settings import Settings

# Away from their nucleus, orbitals rarely hold more than half these wave numbers: confined ones, and free tails.
_OUTER, _FREE_OUTER = 30.0, 15.0
_CONFINED = 1e-3  # a confined orbital has a larger |f| r^(3/2) than this at 85% of its radius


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
        The largest Coulomb norm of an on-site product, at each node of the probe mesh.
    fit
        The polynomials that can stand in for `radials`, if the orbitals are confined.
    """

    transformed: TransformedBasis
    radials: Radials
    pull: float
    resolution: Resolution
    norms: FloatArray
    fit: PolynomialFit | None = None
    _splits: dict[float, tuple[Radials, Radials]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, transformed: TransformedBasis, settings: Settings) -> "PreparedBasis":
        """Cut a basis' negligible tails, and find the wave numbers that its on-site products hold."""
        radials = significant_radials(transformed.basis, settings.tolerance)
        near_edge = 0.85 * radials.radius
        confined = np.abs(radials(np.array([near_edge]))).max() * near_edge**1.5 > _CONFINED
        outer, negligible = _OUTER if confined else _FREE_OUTER, budget.PAIR_TAIL * settings.tolerance
        on_site = Product(radials, radials, layout_of(radials.l, radials.l), 0.0, 0.0, negligible=negligible)
        inner = 3 * float(transformed.k_range.max())
        for _ in range(8):
            resolution = Resolution(min(inner, 2 * outer), inner)
            norms = probe_tails(probe(on_site.expand(2 * max(radials.l), resolution)))[:, 0]
            kmax = wave_limit(
                norms**2, budget.PAIR_WAVES * min(settings.tolerance, 1e-3 * float(norms @ norms))
            )
            if kmax < inner / 2:
                break
            inner *= 2
        resolution = Resolution(min(2 * kmax, outer), 2 * kmax)
        pulls = transformed.pulls("C3" if settings.centers == "auto" else settings.centers)
        fit = PolynomialFit(radials, settings.tolerance) if confined else None
        return cls(transformed, radials, float(np.mean(pulls)), resolution, norms, fit)

    @cached_property
    def with_gradients(self) -> "PreparedBasis":
        """The species with the radial parts of its orbitals' gradients as further shells."""
        radials = self.radials.with_gradients()
        return replace(self, radials=radials, fit=self.fit and PolynomialFit(radials, self.fit.tolerance))

    @cached_property
    def hard_shells(self) -> set[int]:
        """The shells that are hardest to expand: the steepest, the widest, the roughest and that of highest l.

        Orbitals and the parts of their gradients are ranked apart.
        """
        radials = self.radials
        width = np.abs(radials(radials.radius * np.linspace(0.7, 0.97, 6))).sum(axis=0)
        scores = [radials.steepness, width, np.array(radials.l) + radials.steepness / (1 + radials.steepness)]
        scores += [self.fit.roughness()] if self.fit else []
        groups = [np.flatnonzero(radials.over_r == kind) for kind in np.unique(radials.over_r)]
        return {int(group[score[group].argmax()]) for group in groups for score in scores}

    def split(self, bond: float) -> tuple[Radials, Radials]:
        """The cores and the smooth rests of the orbitals, for neighbours no nearer than `bond`."""
        from aiida_liberi.engine.overlaps.cores import split_core

        if bond not in self._splits:
            self._splits[bond] = split_core(self.radials, bond)
        return self._splits[bond]


def significant_radials(basis: Basis, tolerance: float) -> Radials:
    """The radial functions of a basis, without the tails that are negligible at this tolerance."""
    scale = max(1.0, *(shell.norm for shell in basis)) ** 1.5
    return Radials.of(basis).trimmed(budget.ORBITAL_TAIL * tolerance / scale)

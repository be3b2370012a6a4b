"""(ab|P) and (P|Q) of tabulated functions, by the code that computes four-centre blocks.

An atom's auxiliary functions are expanded like the products of a pair, and take the place of the ket.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.overlaps.builder import PairBuilder, PairDensity
from aiida_liberi.engine.overlaps.envelope import PROBE_K, Envelope, probe, probe_tails
from aiida_liberi.engine.overlaps.grid import Resolution
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.overlaps.radial import Radials
from aiida_liberi.engine.overlaps.species import PreparedBasis
from aiida_liberi.engine.quartets.estimate import finer_than, place
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.ri.base import AuxiliaryIntegrals
from aiida_liberi.engine.ri.potentials import CoulombIntegrator
from aiida_liberi.engine.sbt.orbitals import transform_basis
from aiida_liberi.engine.settings import TIGHTEST, Settings

_METRIC_SHARE = 1e-2  # (P|Q) gets this share of the tolerance, because a fit divides by it
_NOISE_SHARE = 1e-1  # `noise`, as a share of the tolerance


@dataclass(frozen=True, eq=False)
class AuxiliaryExpansions:
    """The auxiliary functions of each species, expanded around their own nucleus."""

    bases: Mapping[str, Basis]
    densities: Mapping[str, PairDensity]

    @classmethod
    def of(
        cls, bases: Mapping[str, Basis], tolerance: float, partners: Envelope | None = None
    ) -> "AuxiliaryExpansions":
        """Expand the functions accurately enough for their integrals with each other.

        With `partners`, the envelope of the orbital pairs, they also suffice for integrals with those pairs.
        """
        tight = Settings(tolerance=max(_METRIC_SHARE * tolerance, TIGHTEST))
        species = {label: _prepared(basis, tight) for label, basis in bases.items()}
        norms = np.max([kind.norms for kind in species.values()], axis=0)
        builder = PairBuilder(species, Envelope(partners.partner(norms) if partners else norms), tight)
        return cls(bases, {label: builder.lone_density(label) for label in bases})

    @property
    def error(self) -> float:
        """0 if every expansion met its tolerance, and otherwise the largest bound that did not."""
        return max(density.error for density in self.densities.values())

    def widened(self, builder: PairBuilder) -> PairBuilder:
        """A copy of `builder` whose pairs are also accurate enough for integrals with these functions."""
        norms = [
            probe_tails(probe(part))[:, 0] for density in self.densities.values() for part in density.parts
        ]
        return replace(builder, envelope=Envelope(np.max([builder.envelope.norms, *norms], axis=0)))


def _prepared(basis: Basis, settings: Settings) -> PreparedBasis:
    """An auxiliary basis, ready for a `PairBuilder`.

    Unlike `PreparedBasis.of`, it bounds the transforms of the functions themselves, and not of their products.
    """
    transformed = transform_basis(basis, Settings())
    scale = max(1.0, *(shell.norm for shell in basis))
    radials = Radials.of(basis).trimmed(budget.ORBITAL_TAIL * settings.tolerance / scale)
    inner = 2 * float(transformed.k_range.max())
    norms = np.sqrt(8 * np.gradient(PROBE_K)) * np.abs(transformed.at(PROBE_K)).max(axis=0)
    return PreparedBasis(transformed, radials, 1.0, Resolution(min(inner, 30.0), inner), norms)


class NumericalIntegrals(AuxiliaryIntegrals):
    """The integrals to a tolerance. `far_field` lets `project` and `expand` use multipoles for distant atoms."""

    def __init__(
        self,
        overlaps: Overlaps,
        expansions: AuxiliaryExpansions,
        settings: Settings,
        cache_bytes: int,
        far_field: bool = True,
    ) -> None:
        super().__init__(overlaps.pairs, expansions.bases)
        system, self._overlaps, self._expansions, self._settings = (
            overlaps.system,
            overlaps,
            expansions,
            settings,
        )
        densities = [expansions.densities[symbol] for symbol in system.symbols]
        self._bras, self._kets = overlaps.placed, Placed(densities, system.positions, 0 * system.positions)
        self._blocks = Integrator(self._kets, settings, cache_bytes // 2)
        self._sums = CoulombIntegrator(self._kets, settings, cache_bytes // 2, far_field)

    @property
    def noise(self) -> float:
        return _NOISE_SHARE * self._settings.tolerance

    def rows(self, chosen: IntArray) -> FloatArray:
        return self._matrix(self._blocks, self._bras, chosen, len(self.bases), self._settings.tolerance)

    def reference_rows(self, chosen: IntArray) -> FloatArray:
        """(ab|P) with the pairs expanded anew, and integrated, at a much tighter tolerance."""
        finer = finer_than(self._settings)
        bras = place(self.pairs[chosen], self._expansions.widened(self._overlaps.builder(finer)).density)
        integrator = Integrator(self._kets, finer, 2**26)
        return self._matrix(integrator, bras, np.arange(len(chosen)), len(self.bases), finer.tolerance)

    def metric_rows(self, atom: int) -> FloatArray:
        tolerance = _METRIC_SHARE * self._settings.tolerance
        return self._matrix(self._blocks, self._kets, np.array([atom]), atom + 1, tolerance)

    def project(self, chosen: IntArray, densities: FloatArray) -> FloatArray:
        return np.array([self._sums.on_kets(self._bras, chosen, density) for density in densities])

    def expand(self, chosen: IntArray, coefficients: FloatArray) -> FloatArray:
        return np.array([self._sums.on_bras(self._bras, chosen, row) for row in coefficients])

    def _matrix(
        self, integrator: Integrator, bras: Placed, chosen: IntArray, atoms: int, tolerance: float
    ) -> FloatArray:
        """The integrals of the chosen `bras` with the auxiliary functions of the first `atoms` atoms."""
        quartets = Quartets.at_home(
            np.repeat(chosen, atoms), np.tile(np.arange(atoms), len(chosen)), tolerance
        )
        starts = np.cumsum([0, *bras.sizes[chosen]])
        matrix = np.empty((starts[-1], self.offsets[atoms]))
        for n, block in enumerate(integrator.each_block(bras, quartets)):
            row, atom = divmod(n, atoms)
            matrix[starts[row] : starts[row + 1], self.offsets[atom] : self.offsets[atom + 1]] = block
        return matrix

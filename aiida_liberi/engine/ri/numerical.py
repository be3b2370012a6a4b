"""(ab|P) and (P|Q) of any functions: the block kernel, with auxiliary functions in place of a pair."""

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
from aiida_liberi.engine.ri.kernel import Kernel
from aiida_liberi.engine.ri.potentials import CoulombIntegrator
from aiida_liberi.engine.sbt.orbitals import transform_basis
from aiida_liberi.engine.settings import TIGHTEST, Settings

_METRIC = 1e-2  # the tolerance of (P|Q), as a share of that of (ab|P): a fit divides by it
_NOISE = 1e-1  # a share of the tolerance, too


@dataclass(frozen=True, eq=False)
class Lone:
    """The auxiliary functions of each species, expanded around their own nucleus."""

    bases: Mapping[str, Basis]
    densities: Mapping[str, PairDensity]

    @classmethod
    def of(cls, bases: Mapping[str, Basis], tolerance: float, partners: Envelope | None = None) -> "Lone":
        """Expansions that are fit to meet each other and `partners`, well within the tolerance."""
        tight = Settings(tolerance=max(_METRIC * tolerance, TIGHTEST))
        species = {label: _species(basis, tight) for label, basis in bases.items()}
        norms = np.max([kind.norms for kind in species.values()], axis=0)
        builder = PairBuilder(species, Envelope(partners.partner(norms) if partners else norms), tight)
        return cls(bases, {label: builder.lone_density(label) for label in bases})

    @property
    def error(self) -> float:
        """0 if every expansion met its tolerance, and otherwise the largest bound that did not."""
        return max(density.error for density in self.densities.values())

    def widened(self, builder: PairBuilder) -> PairBuilder:
        """A builder whose pairs are fit to meet these functions as well."""
        norms = [
            probe_tails(probe(part))[:, 0] for density in self.densities.values() for part in density.parts
        ]
        return replace(builder, envelope=Envelope(np.max([builder.envelope.norms, *norms], axis=0)))


def _species(basis: Basis, settings: Settings) -> PreparedBasis:
    """As `PreparedBasis.of`, but without the products of the functions with each other, which are never formed."""
    transformed = transform_basis(basis, Settings())
    scale = max(1.0, *(shell.norm for shell in basis))
    radials = Radials.of(basis).trimmed(budget.ORBITAL_TAIL * settings.tolerance / scale)
    inner = 2 * float(transformed.k_range.max())
    norms = np.sqrt(8 * np.gradient(PROBE_K)) * np.abs(transformed.at(PROBE_K)).max(axis=0)
    return PreparedBasis(transformed, radials, 1.0, Resolution(min(inner, 30.0), inner), norms)


class NumericalKernel(Kernel):
    """The integrals to a tolerance. Without `far_field`, `project` and `expand` use no multipoles."""

    def __init__(
        self, overlaps: Overlaps, lone: Lone, settings: Settings, cache_bytes: int, far_field: bool = True
    ) -> None:
        super().__init__(overlaps.pairs, lone.bases)
        system, self._overlaps, self._lone, self._settings = overlaps.system, overlaps, lone, settings
        densities = [lone.densities[symbol] for symbol in system.symbols]
        self._bras, self._kets = overlaps.placed, Placed(densities, system.positions, 0 * system.positions)
        self._blocks = Integrator(self._kets, settings, cache_bytes // 2)
        self._sums = CoulombIntegrator(self._kets, settings, cache_bytes // 2, far_field)

    @property
    def noise(self) -> float:
        return _NOISE * self._settings.tolerance

    def rows(self, chosen: IntArray) -> FloatArray:
        return self._matrix(self._blocks, self._bras, chosen, len(self.bases), self._settings.tolerance)

    def rows_again(self, chosen: IntArray) -> FloatArray:
        """With the pairs and the blocks at a much tighter tolerance."""
        finer = finer_than(self._settings)
        bras = place(self.pairs[chosen], self._lone.widened(self._overlaps.builder(finer)).density)
        integrator = Integrator(self._kets, finer, 2**26)
        return self._matrix(integrator, bras, np.arange(len(chosen)), len(self.bases), finer.tolerance)

    def metric_rows(self, atom: int) -> FloatArray:
        tolerance = _METRIC * self._settings.tolerance
        return self._matrix(self._blocks, self._kets, np.array([atom]), atom + 1, tolerance)

    def project(self, chosen: IntArray, densities: FloatArray) -> FloatArray:
        return np.array([self._sums.on_kets(self._bras, chosen, density) for density in densities])

    def expand(self, chosen: IntArray, coefficients: FloatArray) -> FloatArray:
        return np.array([self._sums.on_bras(self._bras, chosen, row) for row in coefficients])

    def _matrix(
        self, integrator: Integrator, bras: Placed, chosen: IntArray, atoms: int, tolerance: float
    ) -> FloatArray:
        """The blocks of some bras with the first so many atoms, side by side."""
        quartets = Quartets.at_home(
            np.repeat(chosen, atoms), np.tile(np.arange(atoms), len(chosen)), tolerance
        )
        starts = np.cumsum([0, *bras.sizes[chosen]])
        matrix = np.empty((starts[-1], self.offsets[atoms]))
        for n, block in enumerate(integrator.each_block(bras, quartets)):
            row, atom = divmod(n, atoms)
            matrix[starts[row] : starts[row + 1], self.offsets[atom] : self.offsets[atom + 1]] = block
        return matrix

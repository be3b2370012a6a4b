"""integrate, with a density: the gradients of the Coulomb and exchange energies. A task is one bra pair."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.contraction.forces import pair_forces
from aiida_liberi.engine.contraction.links import IJ, IK, IL, JK, JL, KL, Links, weighted
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.builder import PairBuilder, PairDensity
from aiida_liberi.engine.overlaps.pairs import PairKey
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.estimate import estimate_from, finer_than, telling_pairs
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.quartets.lists import Quartets
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages.integrate.workload import Workload
from aiida_liberi.stages.parallel.checkpoint import Sums
from aiida_liberi.stages.parallel.resources import Resources


@dataclass(frozen=True, eq=False)
class _Forces:
    """A workload, with the builder of its gradient densities and the integrator that they meet."""

    workload: Workload
    density: Density
    builder: PairBuilder
    integrator: Integrator
    on_site: dict[PairKey, PairDensity] = field(default_factory=dict)  # each atom of a species needs it

    def quartets(self, pair: int) -> Quartets:
        """The quartets with this bra."""
        workload, pairs = self.workload, self.workload.overlaps.pairs
        quartets = workload.tiling.between(np.array([pair]), np.arange(len(pairs)))
        if not workload.settings.density_screening:
            return quartets
        return weighted(quartets, self.weights(quartets), workload.settings.tolerance)

    def weights(self, quartets: Quartets) -> FloatArray:
        """The norm of the two-particle density that each block meets."""
        norms = Links.of(self.workload.overlaps.pairs, quartets, self.density).norms(self.density)
        return np.max([norms[a] * norms[b] for a, b in ((IJ, KL), (IK, JL), (IL, JK))], axis=0)

    def of_pair(self, pair: int) -> tuple[tuple[FloatArray, float], tuple[int, int]]:
        """A pair's share of the gradients and the `error` of its gradient density, and the counts for `Sums`."""
        pairs, quartets = self.workload.overlaps.pairs, self.quartets(pair)
        own = pairs[pair : pair + 1]
        if not len(quartets):
            return (np.zeros((1, 2, 2, 3)), 0.0), (0, 0)
        (key,) = own.keys()
        gradient = self.on_site.get(key) or self.builder.gradient_density(*key)
        if key[2] == 0:
            self.on_site[key] = gradient
        share = pair_forces(
            self.integrator, pairs, Placed([gradient], own.origins, own.bonds), quartets, self.density
        )
        return (share, gradient.error), (len(quartets), 0)


def check_for_forces(density: Density) -> None:
    """Refuse a density whose energy is not real."""
    if ((density.phases == 1j) & (density.parities == 1)).any():
        raise InputError(
            "forces need a Hermitian density, or a real one of a molecule: this one's energy is complex"
        )


def gradients(
    overlaps: Overlaps,
    density: Density,
    settings: Settings,
    resources: Resources,
    checkpoint: Path | None = None,
) -> tuple[dict[str, np.ndarray], Report]:
    """dJ and dK, the derivatives of the two energies at a fixed density, from overlaps built for derivatives."""
    watch, pairs, builder = Stopwatch(), overlaps.pairs, overlaps.builder()
    check_for_forces(density)
    workload = Workload.of(
        overlaps, settings, resources, density.norms.max() ** 2 if settings.density_screening else 1.0
    )
    builder = replace(builder, envelope=replace(builder.envelope, slack=budget.FORCE_SLACK))
    forces = _Forces(workload, density, builder, workload.integrator.with_slack(budget.FORCE_SLACK))
    shape = (int(density.owners[-1]) + 1, 2, len(pairs.system.symbols), 3)
    name = workload.fingerprint(density.pieces, density.parities, "forces") if checkpoint else ""
    sums = Sums(checkpoint, name, len(pairs), {"gradients": np.zeros(shape), "error": np.zeros(1)})

    def add(pair: int, result: tuple[FloatArray, float]) -> None:
        sums.arrays["error"] = np.maximum(sums.arrays["error"], result[1])
        for center, atom in enumerate(pairs.atoms[pair]):
            sums.arrays["gradients"][:, :, atom] += result[0][:, :, center]

    counts = sums.run(_Forces.of_pair, forces, add, resources)
    # The exact gradients sum to zero, so their mean is pure error.
    total = sums.arrays["gradients"] - sums.arrays["gradients"].mean(axis=2, keepdims=True)
    arrays = {name: total[:, n].reshape(*density.stack, -1, 3) for n, name in enumerate(("dJ", "dK"))}
    own = workload.checked(max(_telling_error(forces), float(sums.arrays["error"][0])), "a derivative")
    return arrays, workload.report(max(workload.error_estimate(), own), counts | watch.times())


def _telling_error(forces: _Forces) -> float:
    """How far the hardest pair's share moves at higher settings, for a two-particle density of norm 1 at most."""
    workload = forces.workload
    if not len(workload.overlaps.pairs):
        return 0.0
    with one_blas_thread():
        pair = int(telling_pairs(workload.overlaps)[0])
        finer = workload.overlaps.builder(finer_than(workload.settings, derivatives=True))
        better = _Forces(workload, forces.density, finer, workload.integrator)
        change = forces.of_pair(pair)[0][0] - better.of_pair(pair)[0][0]
    weight = float(forces.weights(forces.quartets(pair)).max(initial=1.0))
    return estimate_from(float(np.abs(change).max()) / weight, workload.settings)

"""The integrate stage with a density: the gradients and stresses of the two energies. A task is one bra pair.

With the means D₁, D₂, … of the density over a chain of groups, the energy is E(D₁) + [E(D₂) - E(D₁)] + …, and each
term has the symmetry of its group.

Arrays of derivatives end in [row, axis]. There is a row for each atom, and with the stress three more that hold it.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common import budget
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.contraction.forces import pair_forces
from aiida_liberi.engine.contraction.ladder import first_rung
from aiida_liberi.engine.contraction.listing import weights_of
from aiida_liberi.engine.contraction.screening import Limits, Screen
from aiida_liberi.engine.contraction.stress import error_gain
from aiida_liberi.engine.density import Density
from aiida_liberi.engine.overlaps.builder import PairBuilder, PairDensity
from aiida_liberi.engine.overlaps.pairs import PairKey
from aiida_liberi.engine.overlaps.placed import Placed
from aiida_liberi.engine.quartets.estimate import finer_than, telling_pairs
from aiida_liberi.engine.quartets.integrator import Integrator
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import TIGHTEST, Settings
from aiida_liberi.errors import InputError
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages.integrate.plan import ContractionPlan, RoundSums
from aiida_liberi.stages.parallel.checkpoint import Sums
from aiida_liberi.stages.parallel.resources import Resources

_KEPT_GRADIENTS = (
    24  # gradient densities that are kept for later rounds, and for other pairs at the same distance
)
_ONE_PAIR = 0.3  # the error of a force, over the bound on one gradient density times the largest weight
_OTHER_PAIRS = 2.0  # the error of a force, over what the hardest class of pairs adds to it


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
    stress: bool = False,
) -> tuple[dict[str, np.ndarray], Report]:
    """dJ and dK, the derivatives of the two energies at a fixed density, from overlaps built for derivatives.

    With `stress` there are also `coulomb_stress` and `exchange_stress`. The tolerance and the report's error
    estimate are about the components of all of them.
    """
    check_for_forces(density)
    # The plan shares out the tolerance of a force. Where the stress magnifies errors, it gets a tighter one.
    watch, gain = Stopwatch(), max(error_gain(overlaps.pairs), 1.0) if stress else 1.0
    tighter = replace(settings, tolerance=max(settings.tolerance / gain, TIGHTEST))
    plan, atoms = (
        ContractionPlan.of(overlaps, density, tighter, resources, forces=True),
        len(overlaps.system.symbols),
    )
    first, unconverged = _Round.of(plan, stress, gain), np.zeros(1)
    shape = (int(density.owners[-1]) + 1, 2, atoms + 3 * stress, 3)

    def sum_round(limits: Limits, path: Path | None) -> RoundSums:
        work = first.within(limits)
        empty = {"gradients": np.zeros((len(work.terms), 2, *shape)), "error": np.zeros(1)}
        digest = plan.fingerprint(limits, work.tasks, "stress" if stress else "forces") if path else ""
        sums = Sums(path, digest, len(work.tasks), empty)

        def add(task: int, result: tuple[FloatArray, float]) -> None:
            sums.arrays["error"] = np.maximum(sums.arrays["error"], result[1])
            work.add_to(sums.arrays["gradients"], task, result[0])

        counts = sums.run(_Round.of_bra, work, add, resources)
        others, marginal = work.completed(sums.arrays["gradients"])
        unconverged[:] = np.maximum(unconverged, sums.arrays["error"])
        return RoundSums(marginal, others, counts)

    def largest(sums: FloatArray) -> float:
        return float(np.abs(sums).max()) / gain

    total, errors, counts = plan.in_rounds(sum_round, largest, checkpoint)
    # The exact gradients sum to zero, so their mean is pure error.
    slopes = total[:, :, :atoms] - total[:, :, :atoms].mean(axis=2, keepdims=True)
    arrays = {"dJ": slopes[:, 0], "dK": slopes[:, 1]}
    if stress:
        arrays |= {"coulomb_stress": total[:, 0, atoms:], "exchange_stress": total[:, 1, atoms:]}
    arrays = {name: array.reshape(*density.stack, -1, 3) for name, array in arrays.items()}
    of_one_pair = _ONE_PAIR * first.terms[0].screen.weights.largest * float(unconverged[0])
    seen = max(_OTHER_PAIRS * _hardest_pairs_error(plan, first), gain * of_one_pair)
    workload = replace(plan.workload, settings=overlaps.followed_by(settings))
    subject = "a force or a stress" if stress else "a force"
    estimate = workload.checked(max(gain * float(np.linalg.norm(errors)), seen), subject)
    return arrays, workload.report(estimate, counts | watch.times())


@dataclass(frozen=True, eq=False)
class _Term:
    """One term of the energy, as Σ_n factors[n] E(Xₙ). `density` stacks the Xₙ, each a stack like the user's."""

    screen: Screen
    density: Density
    factors: FloatArray

    @classmethod
    def of(cls, plan: ContractionPlan, number: int) -> "_Term":
        """E(D₁) for the number 0, and otherwise the change of E from the mean before."""
        mean, local = plan.means[number], plan.workload.settings.density_screening
        limits = plan.ladder.whole(first_rung(plan.shares.tolerance))
        if number == 0:
            screen = Screen(plan.clouds, plan.classes[0], weights_of(mean, mean, local), limits)
            return cls(screen, mean, np.ones(1))
        both, rest = (
            mean.with_pieces(mean.pieces + sign * plan.means[number - 1].pieces) for sign in (1, -1)
        )
        screen = Screen(plan.clouds, plan.classes[number], weights_of(both, rest, local), limits)
        # E is quadratic, so E(A) - E(B) = [E(U + V) - E(U - V)] / 4 with U = (A + B)/s and V = s (A - B). This s
        # makes U and V equally small, and no digits are lost in the difference.
        scale = np.sqrt(max(both.norms.max(), 1e-100) / max(rest.norms.max(), 1e-100))
        stacked = replace(
            mean,
            pieces=np.concatenate([both.pieces / scale + sign * scale * rest.pieces for sign in (1, -1)]),
            parities=np.tile(mean.parities, 2),
            phases=np.tile(mean.phases, 2),
            owners=np.append(mean.owners, mean.owners + mean.owners[-1] + 1),
        )
        return cls(screen, stacked, np.array([0.25, -0.25]))


@dataclass(frozen=True, eq=False)
class _Round:
    """The tasks of one round, with the builder of the bras' gradient densities. A row of `tasks` is (term, bra)."""

    terms: list[_Term]
    builder: PairBuilder
    integrator: Integrator
    stress: bool
    built: dict[PairKey, PairDensity] = field(default_factory=dict)
    tasks: IntArray = field(init=False)

    def __post_init__(self) -> None:
        screens = [(n, term.screen) for n, term in enumerate(self.terms) if not term.screen.is_empty]
        tasks = [(n, bra) for n, screen in screens for bra in screen.classes.bras.tolist()]
        object.__setattr__(self, "tasks", np.array(tasks, np.int64).reshape(-1, 2))

    @classmethod
    def of(cls, plan: ContractionPlan, stress: bool, gain: float) -> "_Round":
        """The first round. Its gradient densities are `gain` times as accurate as forces need."""
        builder, integrator = plan.workload.overlaps.builder(), plan.workload.integrator
        builder = replace(builder, envelope=replace(builder.envelope, slack=budget.FORCE_SLACK / gain))
        terms = [_Term.of(plan, number) for number in range(len(plan.means))]
        return cls(terms, builder, integrator.with_slack(budget.FORCE_SLACK), stress)

    def within(self, limits: Limits) -> "_Round":
        """The round of the same terms with other limits."""
        return replace(
            self, terms=[replace(term, screen=replace(term.screen, limits=limits)) for term in self.terms]
        )

    def of_bra(self, task: int) -> tuple[tuple[FloatArray, float], tuple[int, int]]:
        """What moving a bra's two atoms does, and the `error` of its gradient density; and the counts for `Sums`.

        The first is [other or marginal quartets, density, J or K, row, axis], with rows for those two atoms.
        """
        term, bra = self.terms[self.tasks[task, 0]], self.tasks[task, 1:]
        pairs, count = term.screen.classes.pairs, (int(term.density.owners[-1]) + 1) // len(term.factors)
        selection, shares = (
            term.screen.select(bra, np.arange(len(pairs)), False),
            np.zeros((2, count, 2, 2 + 3 * self.stress, 3)),
        )
        if not len(selection.quartets):
            return (shares, 0.0), (0, 0)
        gradient = self._gradient_density(*pairs[bra].keys())
        placed = Placed([gradient], pairs[bra].origins, pairs[bra].bonds)
        marginal = selection.marginal
        for part, copies in sorted(set(zip(marginal.tolist(), selection.copies.tolist(), strict=True))):
            quartets = selection.quartets[(marginal == part) & (selection.copies == copies)]
            values = pair_forces(self.integrator, pairs, placed, quartets, term.density, self.stress)
            shares[int(part)] += copies * np.tensordot(term.factors, values.reshape(-1, *shares.shape[1:]), 1)
        return (shares, gradient.error), (len(selection.quartets), 0)

    def _gradient_density(self, key: PairKey) -> PairDensity:
        gradient = self.built.get(key) or self.builder.gradient_density(*key)
        if key[2] == 0 or len(self.built) < _KEPT_GRADIENTS:
            self.built[key] = gradient
        return gradient

    def add_to(self, sums: FloatArray, task: int, shares: FloatArray) -> None:
        """Add a task's shares to sums[term, other or marginal quartets, density, J or K, row, axis]."""
        term, bra = self.tasks[task]
        for end, atom in enumerate(self.terms[term].screen.classes.pairs.atoms[bra]):
            sums[term, ..., atom, :] += shares[..., end, :]
        if self.stress:
            sums[term, ..., -3:, :] += shares[..., -3:, :]

    def completed(self, sums: FloatArray) -> FloatArray:
        """The sum of the terms, each averaged over its group to supply the quartets that were not computed."""
        total = np.zeros_like(sums[0].swapaxes(0, 1))
        for term, own in zip(self.terms, sums.swapaxes(1, 2), strict=True):
            group = term.screen.classes.group
            atoms = len(group.system.symbols)
            total[..., :atoms, :] += group.averaged_vectors(own[..., :atoms, :])
            if self.stress:
                total[..., atoms:, :] += group.averaged_tensors(own[..., atoms:, :])
        return total.swapaxes(0, 1)


def _hardest_pairs_error(plan: ContractionPlan, work: _Round) -> float:
    """How far the results move when the hardest class of bras is done with a finer gradient density."""
    overlaps, classes = plan.workload.overlaps, plan.classes[0]
    if work.terms[0].screen.is_empty:
        return 0.0
    with one_blas_thread():
        task = int(np.searchsorted(classes.bras, classes.first[telling_pairs(overlaps)[0]]))
        finer = overlaps.builder(finer_than(plan.workload.integrator.settings, derivatives=True))
        better = _Round(work.terms, finer, plan.workload.integrator, work.stress)
        change = work.of_bra(task)[0][0] - better.of_bra(task)[0][0]
    sums = np.zeros((len(work.terms), *change.shape[:3], len(overlaps.system.symbols) + 3 * work.stress, 3))
    work.add_to(sums, task, change)
    return float(np.abs(work.completed(sums).sum(axis=0)).max())

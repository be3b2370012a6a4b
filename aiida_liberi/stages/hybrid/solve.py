"""A hybrid calculation from start to end: plan it, run the loop, and find the gap and its error."""

import math
import warnings
from pathlib import Path

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.relinking import restricted
from aiida_liberi.dft.result import Findings, HybridResult
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.spectra import Bands, DensityOfStates
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.errors import InputWarning
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.hybrid.asymmetry import asymmetric_part
from aiida_liberi.stages.hybrid.checking.density import OwnDensity, own_density
from aiida_liberi.stages.hybrid.checking.reading import check_unless_read
from aiida_liberi.stages.hybrid.convergence import is_hopeless, warn_of_no_convergence
from aiida_liberi.stages.hybrid.dense_filling import warn_of_heavy_doping
from aiida_liberi.stages.hybrid.fading import Fading, trust_of, warn_of_loss
from aiida_liberi.stages.hybrid.fingerprint import fingerprint_of
from aiida_liberi.stages.hybrid.gap_error import warn_of_exchange_error, warn_of_gap_error
from aiida_liberi.stages.hybrid.gaps import gaps_of
from aiida_liberi.stages.hybrid.loop import COARSE_RESPONSE, Loop
from aiida_liberi.stages.hybrid.open_levels import has_open_level, warn_of_held_level
from aiida_liberi.stages.hybrid.options import HybridOptions, HybridPlan
from aiida_liberi.stages.hybrid.other_functional import warn_of_other_functional
from aiida_liberi.stages.hybrid.planning import completed, require_room, symmetry_of
from aiida_liberi.stages.hybrid.semicore import warn_of_semicore
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.spectra import spectra_of
from aiida_liberi.stages.hybrid.states import MeshProblem, States, forget_states
from aiida_liberi.stages.parallel.resources import Resources

_NO_BLOCK = 1e-9  # hartree: a block of the correction with no larger element is not kept


def solve(
    run: Run,
    options: HybridOptions,
    resources: Resources,
    overlaps: Overlaps | None = None,
    checkpoint: Path | None = None,
) -> HybridResult:
    """Put a hybrid functional on top of a run.

    `overlaps` are those of the run's system. They are built here if the plan uses them and they are not given. Each
    finished step is saved in `checkpoint`, and the build of K that is under way in `checkpoint` + ".exchange".
    """
    plan = completed(run, options, resources)
    require_room(run, plan, resources)
    check_unless_read(run, resources)
    warn_of_other_functional(run, plan.base)
    missing_cores = _missing_cores(run, plan)
    with one_blas_thread():
        problem = MeshProblem(run, plan.mesh, symmetry_of(run, plan), resources, trust_of(plan))
        resources.say("solving for the run's own levels")
        fading = Fading(problem)
        loss = fading.largest_loss(problem.states())
        warn_of_loss(run.name, loss)
        own = own_density(run, resources)
        fingerprint = fingerprint_of(run, plan) if checkpoint else ""
        is_open = has_open_level(problem, problem.states())
        snapshot, states = _finished(
            Loop(problem, fading, own, plan, overlaps, fingerprint), plan, is_open, checkpoint
        )
        if plan.self_consistent:
            warn_of_held_level(problem, states)
        correction = _final_correction(problem, own, plan, snapshot)
        before, after, errors, is_estimated = gaps_of(
            problem, fading, plan, snapshot, states, correction, loss
        )
        warn_of_heavy_doping(run, after)
        warn_of_semicore(problem, problem.states(), before)
    forget_states(run)
    if not after.gap:
        warn_of_exchange_error(plan, snapshot, options)
    findings = Findings(
        options=plan.to_dict(),
        before=before,
        after=after,
        gap_error=math.hypot(*errors.values()),
        gap_errors=errors,
        exact_exchange=snapshot.exact_energy,
        semilocal_exchange=snapshot.semilocal_energy,
        energy_correction=snapshot.energy_correction,
        converged=snapshot.converged,
        steps=snapshot.steps,
        missing_cores=missing_cores,
    )
    if snapshot.converged and is_estimated:
        warn_of_gap_error(findings, options, run.system.periodic)
    if not snapshot.converged:
        warn_of_no_convergence(snapshot.steps, plan.max_steps, is_open)
    return HybridResult(run, correction, findings, problem.trust)


def stored_spectra(result: HybridResult, resources: Resources) -> tuple[Bands, DensityOfStates | None]:
    """The bands along the standard path and the density of states, which a job stores with its result."""
    resources.say("solving for the bands")
    plan = HybridPlan(**result.findings.options)
    with one_blas_thread():
        return spectra_of(result, symmetry_of(result.run, plan).keeping(plan.mesh), resources)


def _finished(
    loop: Loop, plan: HybridPlan, is_open: bool, checkpoint: Path | None
) -> tuple[Snapshot, States]:
    """Step until the loop converges or has used its steps, going on from the checkpoint if there is one.

    With an open level, it stops as soon as it is clear that the steps will not be enough.
    """

    def has_ended(snapshot: Snapshot) -> bool:
        steps = snapshot.steps
        return (
            snapshot.converged
            or len(steps) >= plan.max_steps
            or (is_open and is_hopeless(steps, plan.max_steps))
        )

    snapshot = Snapshot.load(checkpoint, loop.fingerprint, loop.origin) if checkpoint else None
    while snapshot is None or not has_ended(snapshot):
        snapshot = loop.step(snapshot, checkpoint and checkpoint.with_name(f"{checkpoint.name}.exchange"))
        if checkpoint:
            snapshot.save(checkpoint, loop.fingerprint)
    return snapshot, loop.states_of(snapshot)


def _missing_cores(run: Run, plan: HybridPlan) -> list[str]:
    """The species whose core density is needed but unknown, with a warning unless the run's check has given one.

    The response and the change of the semilocal functional need them.
    """
    if not plan.self_consistent and run.functional == plan.base:
        return []
    missing = [label for label in dict.fromkeys(run.ions) if label not in run.core_densities]
    verdict = run.ingredients.verdict
    if missing and not (verdict and verdict.unchecked):
        warnings.warn(
            f"{run.name}: the core density of {', '.join(missing)} is not known, and is taken as zero. If the "
            "pseudopotential has a core correction, that changes the result a little: put the "
            "pseudopotential beside the run, or give core_densities",
            InputWarning,
            stacklevel=4,
        )
    return missing


def _final_correction(
    problem: MeshProblem, own: OwnDensity | None, plan: HybridPlan, snapshot: Snapshot
) -> Blocks:
    """What is added to the run's own H₀, without the links that exchange does not reach. Each atom keeps its own."""
    correction = snapshot.correction()
    if plan.self_consistent and own is not None:
        asymmetric = asymmetric_part(problem, own.matrices, COARSE_RESPONSE * plan.grid_step)
        if asymmetric is not None:
            correction.add(asymmetric, -1)
    return restricted(correction, correction.pattern.on_site | (correction.largest() > _NO_BLOCK))

"""A hybrid calculation from start to end: plan it, run the loop, and find the gap and its error."""

import hashlib
import json
import math
import warnings
from pathlib import Path

import numpy as np

from aiida_liberi import __version__
from aiida_liberi.dft.bands.edges import find_edges
from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.result import Findings, HybridResult, corrected
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.errors import AccuracyWarning, InputWarning
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.hybrid.gap_error import gap_errors, warn_of_gap_error
from aiida_liberi.stages.hybrid.loop import Loop
from aiida_liberi.stages.hybrid.options import HybridOptions, HybridPlan
from aiida_liberi.stages.hybrid.planning import MEV, completed, require_room
from aiida_liberi.stages.hybrid.snapshot import Snapshot
from aiida_liberi.stages.hybrid.states import MeshProblem
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.run_check import check_run


def solve(
    run: Run,
    options: HybridOptions,
    resources: Resources,
    overlaps: Overlaps | None = None,
    checkpoint: Path | None = None,
) -> HybridResult:
    """Put a hybrid functional on top of a run.

    `overlaps` are those of the run's system, and are built here if they are not given. Each finished step is
    saved in `checkpoint`, and the build of K that is under way in `checkpoint` + ".exchange".
    """
    plan = completed(run, options)
    require_room(run, plan)
    check_run(run, resources)
    missing_cores = _missing_cores(run, plan)
    overlaps = overlaps or overlaps_of(run.system, plan.settings(), resources)
    with one_blas_thread():
        problem = MeshProblem(run, plan.mesh)
        loop = Loop(problem, plan, overlaps, resources)
        snapshot = _finished(loop, plan, checkpoint, _fingerprint(run, plan))
        standard = CellMatrices.summed(snapshot.term, snapshot.response)
        correction = _in_order_of(run, standard)

        def levels(k: np.ndarray) -> np.ndarray:
            span, hamiltonian = corrected(run, correction, k)
            return span.levels(hamiltonian)

        before = find_edges(run.levels, problem.mesh, loop.start.levels, run.filling)
        after = find_edges(levels, problem.mesh, loop.states_of(snapshot).levels, run.filling)
        errors = gap_errors(problem, loop, plan, snapshot, after, resources)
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
    if snapshot.converged:
        warn_of_gap_error(findings, options, run.system.periodic)
    else:
        warnings.warn(
            f"the self-consistent loop did not converge in {len(snapshot.steps)} steps: the last one, which is "
            f"kept, still moved a level by {snapshot.steps[-1].change / MEV:.1f} meV. Raise max_steps",
            AccuracyWarning,
            stacklevel=3,
        )
    return HybridResult(run, correction, findings)


def _finished(loop: Loop, plan: HybridPlan, checkpoint: Path | None, fingerprint: str) -> Snapshot:
    """Step until the loop converges or has used its steps, going on from the checkpoint if there is one."""
    snapshot = Snapshot.load(checkpoint, fingerprint) if checkpoint else None
    while snapshot is None or not (snapshot.converged or len(snapshot.steps) >= plan.max_steps):
        snapshot = loop.step(snapshot, checkpoint and checkpoint.with_name(f"{checkpoint.name}.exchange"))
        if checkpoint:
            snapshot.save(checkpoint, fingerprint)
    return snapshot


def _missing_cores(run: Run, plan: HybridPlan) -> list[str]:
    """The species whose core density is needed but unknown, with a warning. Only the response needs them."""
    system = run.system
    real = dict.fromkeys(symbol for atom, symbol in enumerate(system.symbols) if atom not in system.ghosts)
    missing = [label for label in real if label not in run.core_densities and plan.self_consistent]
    if missing:
        warnings.warn(
            f"{run.name}: the core density of {', '.join(missing)} is not known, and is taken as zero. If the "
            "pseudopotential has a core correction, that changes the self-consistent result a little: put the "
            "pseudopotential beside the run, or give core_densities",
            InputWarning,
            stacklevel=4,
        )
    return missing


def _in_order_of(run: Run, standard: CellMatrices) -> CellMatrices:
    """The matrices in the run's own order, without the cells that lie beyond the reach of exchange."""
    used = (np.abs(standard.values).max(axis=(0, 2, 3)) > 1e-12) | ~standard.cells.any(axis=1)
    return CellMatrices(standard.cells[used], run.order.apply(standard.values[:, used]))


def _fingerprint(run: Run, plan: HybridPlan) -> str:
    """A hash of all that decides the steps, so that a checkpoint is used only by its own calculation."""
    options = {name: value for name, value in plan.to_dict().items() if name != "max_steps"}
    system, matrices = run.system, (run.hamiltonian_cells, run.overlap_cells)
    cores = {label: core for label, core in sorted(run.core_densities.items()) if core is not None}
    atoms = [(symbol, system.bases[symbol].digest) for symbol in system.symbols]
    plain = [__version__, options, vars(run.filling), run.convention, atoms, system.ghosts, list(cores)]
    digest = hashlib.sha256(json.dumps(plain).encode())
    for array in (
        system.positions,
        lattice_vectors(system),
        *(array for each in matrices for array in (each.cells, each.values)),
        *(array for core in cores.values() for array in (core.r, core.f)),
    ):
        digest.update(array.tobytes())
    return digest.hexdigest()

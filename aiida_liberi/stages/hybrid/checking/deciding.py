"""Decide what a run's Hamiltonian holds, by rebuilding it. A difference that nothing explains is an error."""

import warnings

import numpy as np

from aiida_liberi.dft.functionals import NAMES, are_alike, title_of
from aiida_liberi.dft.ingredients import Verdict
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.run import Run
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.formats.runs.records import Evidence, Records
from aiida_liberi.stages.hybrid.checking.doubts import doubts_of, guessed_mesh
from aiida_liberi.stages.hybrid.checking.refusals import refuse_misfit, refuse_objections, refuse_unsettled
from aiida_liberi.stages.hybrid.checking.starts import Starts, starting_from
from aiida_liberi.stages.hybrid.checking.tolerance import Fit
from aiida_liberi.stages.hybrid.checking.trials import Trial, best_trial
from aiida_liberi.stages.hybrid.checking.unfolding import with_sums_of
from aiida_liberi.stages.parallel.resources import Resources


def decided(run: Run, records: Records, resources: Resources) -> Run:
    """A reader's run with the functional, Hubbard term, filling and density that fit its Hamiltonian.

    If its matrices are folded, it must have been `spread_out`, and comes back with its true H(T).
    """
    starts = Starts(run, records, resources)
    trial = best_trial(run, records, starts, resources)
    if trial.fit < Fit.CLOSE:
        refuse_objections(run, records)
    if not records.unconverged:
        refuse_misfit(run, records, trial)
        refuse_unsettled(run, starts, trial)
    unchecked = tuple(guessed_mesh(run, trial))
    for doubt in [*unchecked, *doubts_of(run, records, trial)]:
        warnings.warn(f"{run.name}: {doubt}", InputWarning, stacklevel=5)
    if records.folded or trial.shift_to_undo:
        run = run.with_matrices(_own_hamiltonian(run, records, trial), run.overlap_blocks, run.filling)
    verdict = Verdict(difference=trial.leftover.largest, unchecked=unchecked)
    run = run.with_ingredients(functional=trial.functional, hubbard=trial.hubbard, verdict=verdict)
    return starting_from(run, trial.start)


def require_sound(run: Run, resources: Resources) -> None:
    """Raise an error unless a `Run` of arrays is what it says that it is. Its pseudopotentials must be known."""
    records = Records(functional_evidence=Evidence.INPUT, functionals=NAMES)
    starts = Starts(run, records, resources)
    trial = best_trial(run, records, starts, resources)
    refuse_misfit(run, records, trial)
    refuse_unsettled(run, starts, trial)
    start = trial.start
    if starts.stored is not None and start.density.matrices is not starts.stored:
        raise InputError(f"{run.name}: density_matrix is not the density that built its Hamiltonian")
    # Given no mesh, the hybrid takes the run to be converged in k, as the first guess is.
    if start.guess and (run.ingredients.sampling is not None or start is not starts.guesses[0]):
        raise InputError(
            f"{run.name}: its Hamiltonian looks like that of a density on the k mesh {start.guess}: give its own "
            "kmesh and kshift, or its density_matrix"
        )
    if not are_alike(trial.functional, run.functional):
        raise InputError(
            f"{run.name}: its Hamiltonian is that of {title_of(trial.functional)}, and not of "
            f"{title_of(run.functional)}: give functional={trial.functional!r}"
        )
    for doubt in doubts_of(run, records, trial):
        warnings.warn(f"{run.name}: {doubt}", InputWarning, stacklevel=5)


def _own_hamiltonian(run: Run, records: Records, trial: Trial) -> Blocks:
    """The run's H(T), unfolded and without a shift of one spin."""
    hamiltonian = run.hamiltonian_blocks
    if records.folded:
        ours = Blocks(hamiltonian.pattern, trial.hamiltonian.values + trial.leftover.smooth.values)
        hamiltonian = with_sums_of(run, ours, hamiltonian)
    if trial.shift_to_undo:
        shifts = np.outer([0, trial.shift_to_undo], run.overlap_blocks.values)
        hamiltonian = Blocks(hamiltonian.pattern, hamiltonian.values - shifts)
    return hamiltonian

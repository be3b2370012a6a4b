"""Decide what a run's Hamiltonian holds, by rebuilding it. A difference that nothing explains is an error."""

import warnings

import numpy as np

from aiida_liberi.dft.functionals import NAMES, are_alike, title_of
from aiida_liberi.dft.ingredients import Verdict
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.run import Run
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.formats.runs.records import Evidence, Records
from aiida_liberi.stages.hybrid.checking.comparing import is_charged
from aiida_liberi.stages.hybrid.checking.diagnosis import hubbard_shell, mismatch
from aiida_liberi.stages.hybrid.checking.starts import Start, Starts
from aiida_liberi.stages.hybrid.checking.tolerance import SPIN_SHIFT, Fit
from aiida_liberi.stages.hybrid.checking.trials import Trial, best_trial
from aiida_liberi.stages.hybrid.checking.unfolding import with_sums_of
from aiida_liberi.stages.hybrid.options import MEV
from aiida_liberi.stages.parallel.resources import Resources

_EV = 1000 * MEV
UNKNOWN_MESH = (
    "neither its k mesh nor its density matrix is known, so it is taken to be converged in k. If its mesh was "
    "coarse, that error stays in the hybrid"
)


def lacking(run: Run) -> list[str]:
    """The species that have a nucleus but no known pseudopotential."""
    system = run.system
    real = dict.fromkeys(symbol for atom, symbol in enumerate(system.symbols) if atom not in system.ghosts)
    return [label for label in real if label not in run.ingredients.pseudopotentials]


def decided(run: Run, records: Records, resources: Resources) -> Run:
    """A reader's run with the functional, Hubbard term, filling and density that fit its Hamiltonian.

    If its matrices are folded, it must have been `spread_out`, and comes back with its true H(T).
    """
    starts = Starts(run, records, resources)
    trial = best_trial(run, records, starts, resources)
    if trial.fit < Fit.CLOSE:
        refuse_objections(run, records)
    if not records.unconverged and not _may_be_solvent(records, trial):
        _refuse_misfit(run, trial)
    if trial.start.density.matrices is starts.stored and not records.unconverged:
        refuse_excited(run, starts)
    is_guess = trial.start.density.matrices is not starts.stored and trial.start.sampling is None
    for doubt in _doubts(run, records, trial, is_guess):
        warnings.warn(f"{run.name}: {doubt}", InputWarning, stacklevel=5)
    hamiltonian = _own_hamiltonian(run, records, trial)
    if hamiltonian is not run.hamiltonian_blocks or trial.start.filling != run.filling:
        run = run.with_matrices(hamiltonian, run.overlap_blocks, trial.start.filling)
    verdict = Verdict(difference=trial.leftover.largest, unchecked=(UNKNOWN_MESH,) if is_guess else ())
    run = run.with_ingredients(functional=trial.functional, hubbard=trial.hubbard, verdict=verdict)
    return starting_from(run, None if is_guess else trial.start)


def starting_from(run: Run, start: Start | None) -> Run:
    """The run with this density, or with none."""
    if start is None:
        return run.with_ingredients(density=None, entropy_term=None, sampling=None)
    own = start.density
    return run.with_ingredients(density=own.matrices, entropy_term=own.entropy_term, sampling=start.sampling)


def refuse_objections(run: Run, records: Records) -> None:
    """Raise an error with the reasons that an input gives against the run, if it gives any."""
    if records.objections:
        raise InputError(f"{run.name}: the run cannot be used: {'; and '.join(records.objections)}")


def refuse_excited(run: Run, starts: Starts) -> None:
    """Raise an error if the stored density is an excited state of the Hamiltonian."""
    if energy := starts.excitation():
        raise InputError(
            f"{run.name}: its density matrix lies {energy / _EV:.1f} eV above the ground state of its Hamiltonian, "
            "with an empty level below a filled one: it looks like an excited state (SingleExcitation) or "
            "constrained occupations, and a hybrid needs the ground state"
        )


def require_sound(run: Run, resources: Resources) -> None:
    """Raise an error unless a `Run` of arrays is what it says that it is. Its pseudopotentials must be known."""
    records = Records(functional_evidence=Evidence.INPUT, functionals=NAMES)
    starts = Starts(run, records, resources)
    trial = best_trial(run, records, starts, resources)
    if starts.stored is not None and not starts.agreed and trial.start.density.matrices is not starts.stored:
        raise InputError(f"{run.name}: density_matrix is not the density that built its Hamiltonian")
    _refuse_misfit(run, trial)
    if not are_alike(trial.functional, run.functional):
        raise InputError(
            f"{run.name}: its Hamiltonian is that of {title_of(trial.functional)}, and not of "
            f"{title_of(run.functional)}: give functional={trial.functional!r}"
        )
    is_guess = trial.start.density.matrices is not starts.stored and trial.start.sampling is None
    if is_guess and run.ingredients.sampling is not None:
        raise InputError(
            f"{run.name}: kmesh and kshift are not those of the density that built its Hamiltonian"
        )
    for doubt in _doubts(run, records, trial, is_guess=False):
        warnings.warn(f"{run.name}: {doubt}", InputWarning, stacklevel=5)


def _refuse_misfit(run: Run, trial: Trial) -> None:
    """Raise an error unless the trial fits, or a coarse grid of the code is the likeliest reason why it does not."""
    if trial.fit is Fit.NONE or (trial.fit is Fit.ROUGH and any(hubbard_shell(run, trial))):
        raise InputError(mismatch(run, trial))


def _may_be_solvent(records: Records, trial: Trial) -> bool:
    """Whether the files name a solvent, whose cavity cuts through the orbitals, and both spins have one rest."""
    leftover = trial.leftover
    are_spins_alike = leftover.between_spins < leftover.largest / 4 and abs(leftover.spin_shift) < SPIN_SHIFT
    return are_spins_alike and any("solvent" in each for each in records.external)


def _doubts(run: Run, records: Records, trial: Trial, is_guess: bool) -> list[str]:
    """What the user should know of a run that is accepted."""
    doubts = []
    leftover = trial.leftover
    if not are_alike(trial.functional, run.functional) and records.functional_evidence is not Evidence.NONE:
        doubts.append(
            f"{records.functional_place or 'its input'} names the functional {title_of(run.functional)}, but the "
            f"Hamiltonian is that of {title_of(trial.functional)}, which is therefore used"
        )
    if is_guess:
        doubts.append(UNKNOWN_MESH)
    has_charged_images = run.system.periodic < 3 and is_charged(run)
    if trial.fit is Fit.SMOOTH and not (records.external or records.unconverged or has_charged_images):
        doubts.append(
            f"its Hamiltonian holds a smooth potential of about {leftover.largest / _EV:.2g} eV that its files do not "
            "explain. It is kept, as a field or a solvent would be. If the run had none, it has not converged"
        )
    if trial.fit <= Fit.ROUGH and not records.unconverged:
        cause = "the solvent" if _may_be_solvent(records, trial) else "a very coarse grid of the code"
        doubts.append(
            f"its Hamiltonian differs by {leftover.largest:.2g} hartree from the rebuilt one. That may come from "
            f"{cause}, but may also hide another functional or a run that has not converged"
        )
    if _spin_shift(records, trial):
        doubts.append(
            f"its down levels were shifted by {leftover.spin_shift / _EV:.2f} eV for the fixed spin. With no log or "
            "eigenvalues, that shift comes from the rebuilt Hamiltonian, and may be off by 0.01 eV"
        )
    return doubts


def _spin_shift(records: Records, trial: Trial) -> float:
    """The multiple of S that has yet to be taken out of the down Hamiltonian."""
    shift = trial.leftover.spin_shift
    return shift if records.shifted_spin and abs(shift) > SPIN_SHIFT else 0.0


def _own_hamiltonian(run: Run, records: Records, trial: Trial) -> Blocks:
    """The run's H(T), unfolded and without a shift of one spin."""
    hamiltonian = run.hamiltonian_blocks
    if records.folded:
        ours = Blocks(hamiltonian.pattern, trial.hamiltonian.values + trial.leftover.smooth.values)
        hamiltonian = with_sums_of(run, ours, hamiltonian)
    if shift := _spin_shift(records, trial):
        hamiltonian = Blocks(
            hamiltonian.pattern, hamiltonian.values - np.outer([0, shift], run.overlap_blocks.values)
        )
    return hamiltonian

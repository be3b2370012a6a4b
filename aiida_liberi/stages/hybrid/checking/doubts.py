"""What the user should know of a run that the check has accepted."""

from collections.abc import Iterator

from aiida_liberi.dft.functionals import are_alike, title_of
from aiida_liberi.dft.run import Run
from aiida_liberi.formats.runs.records import Evidence, Records
from aiida_liberi.stages.hybrid.checking.comparing import is_charged
from aiida_liberi.stages.hybrid.checking.refusals import may_be_solvent
from aiida_liberi.stages.hybrid.checking.tolerance import Fit
from aiida_liberi.stages.hybrid.checking.trials import Trial
from aiida_liberi.stages.hybrid.options import EV


def doubts_of(run: Run, records: Records, trial: Trial) -> Iterator[str]:
    """The warnings, without the run's name. That a run did not converge has been said by its reader."""
    if not are_alike(trial.functional, run.functional) and records.functional_evidence is not Evidence.NONE:
        yield (
            f"{records.functional_place or 'its input'} names the functional {title_of(run.functional)}, but the "
            f"Hamiltonian is that of {title_of(trial.functional)}, which is therefore used"
        )
    if trial.shift_to_undo:
        yield (
            f"its down levels were shifted by {trial.shift_to_undo / EV:.2f} eV for the fixed spin. With no log or "
            "eigenvalues, that shift comes from the rebuilt Hamiltonian, and may be off by 0.01 eV"
        )
    if not records.unconverged:
        yield from _of_convergence(run, records, trial)


def guessed_mesh(run: Run, trial: Trial) -> Iterator[str]:
    """That the density is from a k mesh of our own choice, if it is."""
    if trial.start.guess:
        cause = "are not known" if run.ingredients.sampling is None else "do not fit its Hamiltonian"
        yield (
            f"its k points {cause}, and it has no density matrix that does. Its density is taken from the k mesh "
            f"{trial.start.guess}, which fits best of those that we tried. The difference from its true mesh stays "
            "in the hybrid"
        )


def _of_convergence(run: Run, records: Records, trial: Trial) -> Iterator[str]:
    largest = trial.leftover.largest
    has_charged_images = run.system.periodic < 3 and is_charged(run)
    if trial.fit is Fit.SMOOTH and not (records.external or has_charged_images):
        yield (
            f"its Hamiltonian holds a smooth potential of about {largest / EV:.2g} eV that its files do not explain. "
            "It is kept, as a field or a solvent would be. If the run had none, it has not converged"
        )
    if trial.fit <= Fit.ROUGH:
        cause = "the solvent" if may_be_solvent(records, trial) else "a very coarse grid of the code"
        yield (
            f"its Hamiltonian differs by {largest:.2g} hartree from the rebuilt one. That may come from {cause}, but "
            "may also hide another functional or a run that has not converged"
        )
    if not trial.is_self_consistent:
        yield (
            "the density matrix that built its Hamiltonian is not the ground state of that on the run's k points. "
            "Either those are another run's, or it has not converged: then its own levels and a one-shot result "
            "are off, though a self-consistent result is not"
        )

"""The errors of a run whose Hamiltonian is not that of a ground state that we can name."""

from aiida_liberi.dft.run import Run
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.records import Records
from aiida_liberi.stages.hybrid.checking.diagnosis import gap_opening, hubbard_shell, mismatch
from aiida_liberi.stages.hybrid.checking.starts import Starts
from aiida_liberi.stages.hybrid.checking.tolerance import SPIN_SHIFT, Fit
from aiida_liberi.stages.hybrid.checking.trials import Trial
from aiida_liberi.stages.hybrid.options import EV


def refuse_objections(run: Run, records: Records) -> None:
    """Raise an error with the reasons that an input gives against the run, if it gives any."""
    if records.objections:
        raise InputError(f"{run.name}: the run cannot be used: {'; and '.join(records.objections)}")


def refuse_misfit(run: Run, records: Records, trial: Trial) -> None:
    """Raise an error unless the trial fits, or a coarse grid or a solvent is the likeliest reason why it does not."""
    if trial.fit > Fit.ROUGH:
        return
    is_excused = trial.fit is Fit.ROUGH or (may_be_solvent(records, trial) and not gap_opening(run, trial))
    if not is_excused or any(hubbard_shell(run, trial)):
        raise InputError(mismatch(run, trial))


def may_be_solvent(records: Records, trial: Trial) -> bool:
    """Whether the files name a solvent, whose cavity cuts through the orbitals, and both spins have one rest."""
    leftover = trial.leftover
    are_spins_alike = leftover.between_spins < leftover.largest / 4 and abs(leftover.spin_shift) < SPIN_SHIFT
    return are_spins_alike and any("solvent" in each for each in records.external)


def refuse_excited(run: Run, starts: Starts) -> None:
    """Raise an error if the stored density is an excited state of the Hamiltonian."""
    if energy := starts.excitation():
        raise InputError(
            f"{run.name}: its density matrix lies {energy / EV:.1f} eV above the ground state of its Hamiltonian, "
            "with an empty level below a filled one: it looks like an excited state (SingleExcitation) or "
            "constrained occupations, and a hybrid needs the ground state"
        )


def refuse_unsettled(run: Run, starts: Starts, trial: Trial) -> None:
    """Raise an error if the stored density built the Hamiltonian, but is surely not its ground state."""
    if trial.start.density.matrices is not starts.stored:
        return
    refuse_excited(run, starts)
    if not trial.is_self_consistent and starts.are_points_certain and (energy := starts.excess()):
        raise InputError(
            f"{run.name}: its Hamiltonian was built from a density matrix whose band energy is {abs(energy) / EV:.1f} "
            "eV from that of its ground state: it looks as if the run did not converge, or stopped before its first "
            "step (HSetupOnly)"
        )

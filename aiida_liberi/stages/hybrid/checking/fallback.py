"""What can be checked of a run whose pseudopotentials are missing: its density and its eigenvalues."""

import warnings

import numpy as np

from aiida_liberi.dft.functionals import title_of
from aiida_liberi.dft.ingredients import Verdict
from aiida_liberi.dft.run import Run
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.formats.runs.records import Evidence, PrintedLevels, Records
from aiida_liberi.stages.hybrid.checking.refusals import refuse_excited, refuse_objections
from aiida_liberi.stages.hybrid.checking.starts import Starts, starting_from
from aiida_liberi.stages.hybrid.options import EV
from aiida_liberi.stages.parallel.resources import Resources

_POINTS = 3  # at which the eigenvalues are compared
# hartree: a code may print the levels of its last step but one, which differ by its tolerance on H.
_LEVELS_ALLOWED = 2e-3


def lacking(run: Run) -> list[str]:
    """The species that have a nucleus but no known pseudopotential."""
    return [label for label in dict.fromkeys(run.ions) if label not in run.ingredients.pseudopotentials]


def taken_on_trust(run: Run, records: Records, resources: Resources) -> Run:
    """The run as its files have it, with one warning that says what was not checked."""
    missing = _missing(run, records)
    refuse_objections(run, records)
    if records.printed is not None and not records.unconverged and not records.shifted_spin:
        _compare_levels(run, records.printed)
    starts = Starts(run, records, resources)
    if not records.unconverged:
        refuse_excited(run, starts)
    unchecked = _unchecked(run, records, starts)
    warnings.warn(
        f"{run.name}: its Hamiltonian could not be rebuilt, because {missing}. So {'; '.join(unchecked)}",
        InputWarning,
        stacklevel=5,
    )
    run = run.with_ingredients(density=None, verdict=Verdict(difference=None, unchecked=tuple(unchecked)))
    # A stored density is the last of the likely ones. No edit of an input can have changed it.
    return starting_from(run, starts.likely[0 if starts.stored is None else -1]) if starts.likely else run


def refuse_folded(run: Run, records: Records) -> None:
    """Raise the error of a folded run, which only its pseudopotentials can unfold."""
    raise InputError(
        f"{run.name}: the run cannot be used: it is a Γ-only (gamma-only) run whose periodic images are folded into "
        f"one block, and unfolding it needs the pseudopotentials, but {_missing(run, records)}"
    )


def _missing(run: Run, records: Records) -> str:
    """Which pseudopotentials are missing and why, and what to do."""
    labels = lacking(run)
    cause = records.missing.get(labels[0], "it was not found")
    return (
        f"the pseudopotential of {', '.join(labels)} is not known ({cause}; give its directory with --basis-dir "
        "or basis_dir=)"
    )


def _unchecked(run: Run, records: Records, starts: Starts) -> list[str]:
    functional = title_of(run.functional) + ("+U" if run.ingredients.hubbard else " without +U")
    if records.functional_evidence is Evidence.NONE:
        found = [f"it is taken on trust as a converged run in {functional}, which no input or log says"]
    else:
        found = [f"it is not checked that it is a converged run in {functional}, as its files say"]
    if cores := [label for label in lacking(run) if label not in run.core_densities]:
        found.append(f"the core density of {', '.join(cores)} is unknown, and is taken as zero")
    if not starts.likely:
        found.append(
            "neither its k mesh nor its density matrix is known, and it is taken to be converged in k: if its mesh "
            "was coarse, that error stays in the hybrid"
        )
    elif starts.stored is not None and starts.grounds and starts.agreed is None:
        found.append("its stored density matrix is used, though it is not the ground state on its k points")
    if records.shifted_spin:
        found.append(
            "its down levels may be shifted to the up Fermi level for the fixed spin, which changes the gap"
        )
    return found


def _compare_levels(run: Run, printed: PrintedLevels) -> None:
    """Raise an error unless H and S give the filled levels that the code printed, at a few points."""
    chosen = np.unique(np.linspace(0, len(printed.points) - 1, _POINTS).astype(int))
    count = min(printed.levels.shape[-1], int(run.electrons / 2) + 1)
    ours = run.levels(printed.points[chosen] * run.system.pbc)[..., :count]
    difference = np.abs(ours - printed.levels[:, chosen, :count]).max()
    if difference > _LEVELS_ALLOWED:
        raise InputError(
            f"{run.name}: its levels differ by {difference / EV:.2g} eV from those in {printed.place}, so "
            "the matrices are not the whole Hamiltonian of that run, or one of the files is from another run. If "
            "that is the file of eigenvalues, remove it"
        )

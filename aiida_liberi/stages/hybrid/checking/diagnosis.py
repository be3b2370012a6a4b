"""Say in words what an unexplained part of a Hamiltonian looks like."""

from collections.abc import Iterator

import numpy as np

from aiida_liberi.dft.bands.levels import Eigenproblem
from aiida_liberi.dft.functionals import title_of
from aiida_liberi.dft.ingredients import HubbardShell
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms.hubbard import hubbard_term
from aiida_liberi.engine.basis import shell_names
from aiida_liberi.stages.hybrid.checking.tolerance import SPIN_SHIFT, Fit
from aiida_liberi.stages.hybrid.checking.trials import Trial
from aiida_liberi.stages.hybrid.options import EV
from aiida_liberi.stages.run_check import worst_place

# The most of the difference that a Hubbard term may leave, and still be its likely cause.
_HUBBARD_LEAVES = 0.5
_OPENED_GAP = 0.2 * EV  # less than any hybrid adds to a gap
_OPENED_SHARE = 0.15  # of the gap, likewise
_MOST_FUNCTIONS = 3000  # beyond these, the levels are not worth finding for a message


def mismatch(run: Run, trial: Trial) -> str:
    """The message for a run whose best rebuilt Hamiltonian does not fit."""
    leftover = trial.leftover
    made_with = title_of(trial.functional) + ("+U" if trial.hubbard else "")
    size = max(leftover.largest, abs(leftover.spin_shift))
    place = f", {worst_place(run, leftover.elements)}" if size == leftover.largest else ""
    return (
        f"{run.name}: its Hamiltonian differs by {size:.2g} hartree from the one that its pseudopotentials and its "
        f"density give with {made_with}{place}: {next(_causes(run, trial))}"
    )


def _causes(run: Run, trial: Trial) -> Iterator[str]:
    """The likely causes, the most specific first. There is always one."""
    if trial.fit_of_elements > Fit.NONE and abs(trial.leftover.spin_shift) > SPIN_SHIFT:
        yield (
            f"the down levels are shifted by {trial.leftover.spin_shift / EV:.2f} eV against the up ones, as SIESTA "
            "stores them for a fixed spin (Spin.Fix), or as a magnetic field shifts them. If the spin was fixed, put "
            "the run's log or input beside it"
        )
    yield from hubbard_shell(run, trial)
    others = (
        "the run did not converge or stopped before its first step (HSetupOnly), its occupations were constrained "
        "(SingleExcitation), its functional is no LDA or GGA that its files name, or the pseudopotentials are not "
        "its own"
    )
    if trial.start.guess:
        others += (
            ". Or its k mesh was none of those that we tried: neither that nor its density matrix is known"
        )
    if opening := gap_opening(run, trial):
        yield (
            f"the difference widens the gap at Γ by {opening / EV:.1f} eV, as in the Hamiltonian of a hybrid (such "
            f"as one that we exported) or of a meta-GGA, or with a +U that its files do not give. Or else {others}"
        )
    yield f"it is not the Hamiltonian of its own ground state. It looks as if {others}"


def hubbard_shell(run: Run, trial: Trial) -> Iterator[str]:
    """Blame the shell whose Hubbard term explains most of the difference, if one does."""
    left = trial.leftover.rough.values.ravel()
    found = []
    for label, basis in run.system.bases.items():
        for number, name in enumerate(shell_names(basis)):
            shell = HubbardShell(label, number, 1.0)
            term = hubbard_term(
                run.system, (shell,), run.spin, trial.start.density.matrices, run.overlap_blocks
            )[1]
            with_term = Blocks(term.pattern, trial.hamiltonian.values + term.values)
            change = left - trial.compare(with_term).rough.values.ravel()
            u = float(np.linalg.lstsq(change[:, None], left, rcond=None)[0][0])
            found.append((np.linalg.norm(left - u * change), label, name, u))
    remaining, label, name, u = min(found)
    if remaining < _HUBBARD_LEAVES * np.linalg.norm(left):
        yield (
            f"it looks like a Hubbard term (+U) of about {u / EV:.1f} eV on the shell {name} of {label} that the "
            "run's files do not give. Put its own input, log and projectors beside it"
        )


def gap_opening(run: Run, trial: Trial) -> float:
    """How far the difference pushes the lowest empty and the highest filled level at Γ apart, to first order.

    It is 0 if that is less than a hybrid would.
    """
    if run.system.size > _MOST_FUNCTIONS:
        return 0.0
    gamma = np.zeros((1, 3))
    levels, columns = Eigenproblem(run.hamiltonian_blocks, run.overlap_blocks).states(gamma, run.system.size)
    is_filled = trial.start.filling.of(levels, np.ones(1))[0] > 0.5
    if is_filled.all() or not is_filled.any():
        return 0.0
    shifts = (columns.conj() * (trial.leftover.rough.at(gamma) @ columns)).sum(axis=-2).real
    top = np.where(is_filled, levels, -np.inf).argmax()
    bottom = np.where(is_filled, np.inf, levels).argmin()
    opening = float(shifts.ravel()[bottom] - shifts.ravel()[top])
    gap = levels.ravel()[bottom] - levels.ravel()[top]
    return opening if opening > max(_OPENED_GAP, _OPENED_SHARE * gap) else 0.0

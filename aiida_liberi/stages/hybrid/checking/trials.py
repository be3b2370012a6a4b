"""Rebuild a run's Hamiltonian in each way that its files allow, and keep the one that fits best."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from aiida_liberi.dft.ingredients import Hubbard
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.formats.runs.records import Evidence, Records
from aiida_liberi.stages.hybrid.checking.comparing import Comparison, Leftover
from aiida_liberi.stages.hybrid.checking.rebuilding import Rebuilder, Rebuilt
from aiida_liberi.stages.hybrid.checking.starts import Start, Starts
from aiida_liberi.stages.hybrid.checking.tolerance import SPIN_SHIFT, Fit, allowed_with, fit_of
from aiida_liberi.stages.hybrid.planning import grid_step_for
from aiida_liberi.stages.parallel.resources import Resources

# Another functional is taken if it leaves less than this share of what the named one leaves. The wrong one of two
# usual functionals leaves at least three times as much as the right one, and a code's coarse grid favours neither.
_OVERRULING = {Evidence.RECORD: 0.5, Evidence.INPUT: 0.6, Evidence.NONE: 0.9}
_PREFERRED = 0.9  # likewise for a Hubbard term or a density: of two that fit alike, the first is kept
_OTHER_MESH = 0.5  # likewise for k points other than those that the files give
# Times the step. The usual grid suits the orbitals, and a hard local potential may need more: for GTH's hydrogen in
# soft orbitals, this takes our error from 1e-3 to 3e-5 hartree.
_FINER = 0.8
_USUAL = ("lda", "pbe", "pbesol")  # the only others that are tried where a record names one that fits


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """One rebuilt Hamiltonian, what went into it, and how it compares with the run's."""

    start: Start
    functional: str
    hubbard: Hubbard
    hamiltonian: Blocks
    compare: Callable[[Blocks], Leftover]  # for another rebuilt Hamiltonian
    leftover: Leftover
    fit: Fit
    fit_of_elements: Fit  # if a shift between the spins were allowed
    size: float  # of what is left, as a root of a sum of squares
    shift_to_undo: (
        float  # the multiple of S that the down Hamiltonian holds for a fixed spin, where that is expected
    )
    is_self_consistent: bool = True  # False if only the stored density fits, and not the ground state of H₀


def best_trial(run: Run, records: Records, starts: Starts, resources: Resources) -> Trial:
    """The trial that fits best. If none fits, our grid may be to blame, and a finer one is tried."""
    step = grid_step_for(run.system)
    allowed = allowed_with(step)
    trial = _Trials(run, records, step, allowed, resources).best(starts)
    wanted = Fit.CLOSE if records.objections else Fit.WHOLE
    if trial.fit >= wanted or records.unconverged or records.external:
        return trial
    return _Trials(run, records, _FINER * step, allowed, resources).best(starts)


class _Trials:
    """The rebuilt Hamiltonians of a run whose pseudopotentials are all known, on a grid with this step."""

    def __init__(self, run: Run, records: Records, step: float, allowed: float, resources: Resources) -> None:
        self._run = run
        self._allowed = allowed
        self._records = records
        self._resources = resources
        self._step = step
        if records.folded:
            self._symmetry = Symmetry.none(run.system)
        else:
            self._symmetry = Symmetry.of(run.system, run.hamiltonian_blocks)
        self._comparison = Comparison(run, self._symmetry, self._step, resources, records.folded)
        self._rebuilt: dict[Start, Rebuilt] = {}

    def best(self, starts: Starts) -> Trial:
        """The trial that fits best. Other k meshes are tried where the files give no density, or a doubtful one."""
        if not starts.likely:
            return self._best_of(starts.guesses)
        trial = self._best_of(starts.likely)
        if starts.agreed:
            return trial
        if trial.start.density.matrices is starts.stored and trial.fit >= Fit.SMOOTH:
            grounds = [self._trial(ground, trial.functional) for ground in starts.grounds]
            fits = [ground.fit >= min(trial.fit, Fit.WHOLE) for ground in grounds]
            return replace(trial, is_self_consistent=not grounds or any(fits))
        if trial.fit is Fit.CLOSE or self._records.unconverged or not starts.guesses:
            return trial
        guessed = self._best_of(starts.guesses)
        return guessed if guessed.fit >= Fit.SMOOTH and guessed.size < _OTHER_MESH * trial.size else trial

    def _best_of(self, starts: list[Start]) -> Trial:
        named = self._best_start(starts, self._run.functional)
        other = min(
            (self._trial(named.start, functional) for functional in self._other_functionals(named)),
            key=lambda trial: trial.size,
            default=named,
        )
        evidence = self._records.functional_evidence
        if other.size >= _OVERRULING[evidence] * named.size:
            return named
        if other.fit_of_elements <= Fit.ROUGH and evidence is not Evidence.NONE:
            return named  # Something else is wrong, and may resemble any functional.
        return other if len(starts) == 1 else self._best_start(starts, other.functional)

    @cached_property
    def _rebuilder(self) -> Rebuilder:
        return Rebuilder(self._run, self._symmetry, self._step, self._resources)

    def _other_functionals(self, named: Trial) -> list[str]:
        others = [name for name in self._records.functionals if name != named.functional]
        if self._records.functional_evidence is Evidence.RECORD and named.fit >= Fit.SMOOTH:
            return [name for name in others if name in _USUAL]
        return others

    def _best_start(self, starts: list[Start], functional: str) -> Trial:
        return _first_unless_beaten([self._trial(start, functional) for start in starts])

    def _trial(self, start: Start, functional: str) -> Trial:
        """The trial of a density and a functional, with the Hubbard term that fits best."""
        if start not in self._rebuilt:
            self._rebuilt[start] = Rebuilt(self._rebuilder, start.density.matrices)
        rebuilt = self._rebuilt[start]
        plain = rebuilt.hamiltonian(functional)
        trials = []
        for hubbard in dict.fromkeys([self._run.ingredients.hubbard, *self._records.hubbards]):
            hamiltonian = (
                Blocks(plain.pattern, plain.values + rebuilt.hubbard(hubbard).values) if hubbard else plain
            )
            leftover = self._comparison.leftover(hamiltonian, rebuilt.channels)
            fit = fit_of(leftover, self._allowed)
            is_shifted = abs(leftover.spin_shift) > SPIN_SHIFT
            # A potential from outside adds to all but the spherical parts, and would drown what tells the trials apart.
            size = np.linalg.norm(leftover.spherical if self._records.external else leftover.rough.values)
            trial = Trial(
                start=start,
                functional=functional,
                hubbard=hubbard,
                hamiltonian=hamiltonian,
                compare=partial(self._comparison.leftover, channels=rebuilt.channels),
                leftover=leftover,
                fit=Fit.NONE if is_shifted and not self._records.shifted_spin else fit,
                fit_of_elements=fit,
                size=float(size),
                shift_to_undo=leftover.spin_shift if is_shifted and self._records.shifted_spin else 0.0,
            )
            trials.append(trial)
        return _first_unless_beaten(trials)


def _first_unless_beaten(trials: list[Trial]) -> Trial:
    best = min(trials, key=lambda trial: trial.size)
    return best if best.size < _PREFERRED * trials[0].size else trials[0]

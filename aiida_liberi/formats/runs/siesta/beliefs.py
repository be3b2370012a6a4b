"""What to believe of a SIESTA run's Hamiltonian, and what to leave open. Its own records come before any input."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aiida_liberi.dft.ingredients import Hubbard
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.records import Evidence
from aiida_liberi.formats.runs.siesta.hubbard import Asked, hubbard_of
from aiida_liberi.formats.runs.siesta.species import Ions
from aiida_liberi.formats.runs.siesta.witnesses import Witnesses
from aiida_liberi.formats.runs.siesta.xc import OFFERED
from aiida_liberi.formats.structures.fdf_log import FdfLog

_SAME_U = 4  # digits of a hartree that every file gives


@dataclass(frozen=True)
class FunctionalBelief:
    """The functional, why it is believed, and the `others` that are worth trying."""

    name: str
    evidence: Evidence
    place: str
    others: tuple[str, ...]


@dataclass(frozen=True)
class HubbardBelief:
    """The Hubbard term, the `others` that are worth trying, and why some more cannot be tried."""

    term: Hubbard = ()
    others: tuple[Hubbard, ...] = ()
    objections: tuple[str, ...] = ()


def functional(witnesses: Witnesses, ions: Ions) -> FunctionalBelief:
    """Where no file names the functional, the guess is that of the pseudopotentials."""
    named = [(each.functional, each.place) for each in witnesses.all if each.functional]
    made_for = [own.functional for own in ions.pseudopotentials.values() if own.functional]
    candidates = tuple(dict.fromkeys([*(name for name, _ in named), *made_for, *OFFERED]))
    if not named:
        return FunctionalBelief(candidates[0], Evidence.NONE, "", candidates)
    recorded = {each.functional for each in witnesses.records if each.functional}
    name, place = named[0]
    return FunctionalBelief(
        name, Evidence.RECORD if len(recorded) == 1 else Evidence.INPUT, place, candidates
    )


def hubbard(
    witnesses: Witnesses, ions: Ions, labels: Sequence[str], folders: Sequence[Path]
) -> HubbardBelief:
    """An `InputError` says why a term that the run's records show cannot be made."""
    recorded = [each for each in witnesses.records if each.has_hubbard is not None]
    if recorded and not any(each.has_hubbard for each in recorded):
        return HubbardBelief()
    # The log has five digits of U, and the notes of the input that follow it have all.
    if sure := [each.hubbard for each in recorded if each.hubbard]:
        # Only a log's Fermi level ties the records to the matrices, which may be those of a first run without U.
        others: tuple[Hubbard, ...] = () if witnesses.log else ((),)
        return HubbardBelief(hubbard_of(sure[-1], labels, folders), others)
    candidates = [(each.hubbard, each.place) for each in witnesses.doubtful if each.has_hubbard is not None]
    if ions.hubbard:
        candidates.append((ions.hubbard, "the .ion files"))
    if not recorded:
        return _undecided([*candidates, ((), "")], labels, folders)
    belief = _undecided([(asked, place) for asked, place in candidates if asked], labels, folders)
    if not belief.term:
        unknown = f"{recorded[0].place} shows a Hubbard term (DFT+U), but no file gives its U: restore the run's .fdf"
        raise InputError(next(iter(belief.objections), unknown))
    return belief


def _undecided(
    candidates: list[tuple[Asked, str]], labels: Sequence[str], folders: Sequence[Path]
) -> HubbardBelief:
    terms: dict[object, Hubbard] = {}
    reasons: dict[str, str] = {}
    for asked, place in candidates:
        try:
            term = hubbard_of(asked, labels, folders)
        except InputError as error:
            reasons.setdefault(str(error), f"{error} ({place})")
            continue
        terms.setdefault(tuple((shell.species, round(shell.u, _SAME_U)) for shell in term), term)
    first, *others = terms.values() or [()]
    return HubbardBelief(first, tuple(others), tuple(reasons.values()))


def objections(witnesses: Witnesses) -> tuple[str, ...]:
    """The refusals of the doubtful files. The run's own records overrule them, if they name its functional."""
    if any(each.functional for each in witnesses.records):
        return ()
    return tuple(reason for each in witnesses.doubtful for reason in each.placed_refusals)


def external(witnesses: Witnesses) -> tuple[str, ...]:
    """The potentials from outside. A log alone does not show them all, so the inputs then add theirs."""
    is_complete = any(isinstance(each.fdf, FdfLog) for each in witnesses.records)
    accounts = witnesses.records if is_complete else witnesses.all
    return tuple(dict.fromkeys(name for each in accounts for name in each.external))

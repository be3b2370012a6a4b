"""The electrons of an ABACUS run, and its fixed moment. The matrix files hold neither."""

from collections.abc import Mapping
from pathlib import Path

from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.abacus.account import SELF_CONSISTENT, Account, stale
from aiida_liberi.formats.runs.abacus.levels import Levels
from aiida_liberi.formats.structures.structure import Structure

_DIGITS = 3  # to which a sum of printed occupations holds
_SAME_COUNT = 0.05  # electrons: well above the rounding of a large cell's occupations


def electrons_of(
    structure: Structure, valences: Mapping[str, float], account: Account, levels: Levels | None
) -> float:
    """The number of electrons, from the records if they tell it, and else from the input and the valences."""
    parameters = account.parameters
    added = parameters.real("nelec_delta", 0.0)
    if count := _recorded_count(account, added):
        _check_levels(Path(structure.name), count, account, levels)
        return count
    atoms = [label for label in structure.symbols if not structure.species[label].ghost]
    count = parameters.real("nelec", 0.0)
    if not count and set(atoms) <= set(valences):
        count = sum(valences[label] for label in atoms)
    if levels is not None and (not count or _are_whole(levels, account)):
        occupied = round(float(levels.occupations.sum()), _DIGITS)
        if not count or abs(occupied - count - added) > 10**-_DIGITS:
            return occupied
    if not count:
        raise InputError(
            f"{structure.name}: the number of electrons is unknown: INPUT has no nelec, and the log, istate.info "
            "and the pseudopotentials are missing; give the directory of those with --basis-dir (basis_dir=)"
        )
    return count + added


def _recorded_count(account: Account, added: float) -> float | None:
    log = account.log
    if count := log.real("nelec now"):
        return count
    if count := account.recorded.real("nelec", 0.0):
        return count + added
    if count := log.neutral_electrons:
        # A whole log would have told of nelec_delta, so one that is only in the input was not this run's.
        return count if "Start Time" in log.text and "nelec_delta" not in account.recorded else count + added
    return None


def _check_levels(path: Path, count: float, account: Account, levels: Levels | None) -> None:
    """Raise an error if the occupations, which a run writes last, are not those of the run that started last."""
    if levels is None or not _are_whole(levels, account):
        return
    if 2 * levels.occupations.shape[-1] < count:  # The file lists only the lowest bands.
        return
    occupied = float(levels.occupations.sum())
    if abs(occupied - count) > _SAME_COUNT:
        records = f"the records in {account.output} count {count:g} electrons"
        raise stale(path, f"{records}, but {levels.place} holds {occupied:.2f}")


def moments_of(account: Account, levels: Levels | None) -> list[float | None]:
    """The fixed moments that a run with two spins may have had, the likeliest first. None is a free one."""
    log = account.log
    moment = account.parameters.real("nupdown", 0.0)
    has_two_levels = "E_Fermi_up" in log.text
    if "nupdown" in account.recorded:
        # ABACUS records 0 both for a moment that is fixed at 0 and for a free one.
        if moment or has_two_levels:
            return [moment]
        return [None] if log.text else [None, 0.0]
    if has_two_levels and levels is not None and len(levels.occupations) == 2:
        up, down = levels.occupations.sum(axis=(1, 2))
        return [round(float(up - down), _DIGITS)]
    if has_two_levels:
        return [moment]
    if "E_Fermi" in log.text or "nupdown" not in account.given:
        return [None]
    return [moment, None] if moment else [None, 0.0]


def _are_whole(levels: Levels, account: Account) -> bool:
    """Whether the occupations are a density's, and no k point is cut off: the lowest band then holds two."""
    lowest = levels.occupations[..., 0].sum()
    return account.calculation in SELF_CONSISTENT and bool(abs(lowest - 2) < 10**-_DIGITS)

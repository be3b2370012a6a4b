"""A SIESTA run with a fixed moment.

Each spin then has its own Fermi level. To store one alone, SIESTA adds (E_F↑ - E_F↓) S to the down H of a ``.TSHS``,
and of an ``.HSX`` from version 1 on. The ``.EIG`` has the true levels.
"""

from dataclasses import dataclass

import numpy as np

from aiida_liberi.dft.bands.levels import levels_at
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.formats.runs.images import Arranged
from aiida_liberi.formats.runs.records import PrintedLevels
from aiida_liberi.formats.runs.siesta.matrices import HARTREES_IN_EV, SiestaMatrices
from aiida_liberi.formats.runs.siesta.witnesses import Witnesses

_SAME_MOMENT = 0.01  # electrons
_MOMENT_DIGITS = 3  # to which a stored density gives it
_SAME_LEVEL = 1e-4  # hartree: H may be one step of the SCF cycle from the one that gave the printed levels
_COMPARED_BANDS = 20  # the lowest ones: the highest are ill-conditioned


@dataclass(frozen=True)
class FixedSpin:
    """The moment, None if it was free, and the `others` that it may have been.

    `shift` is the multiple of S that the down H holds, in hartree, or None if that is unknown.
    """

    moment: float | None = None
    others: tuple[float | None, ...] = ()
    shift: float | None = 0.0


def fixed_spin(
    content: SiestaMatrices, witnesses: Witnesses, parts: Arranged, printed: PrintedLevels | None
) -> FixedSpin:
    """What the files say of the moment. The run's own records decide, and else the input that fits its density."""
    if content.components != 2:
        return FixedSpin()
    recorded = [each for each in witnesses.records if each.fixes_spin is not None]
    accounts = recorded or [each for each in witnesses.doubtful if each.fixes_spin is not None]
    moments = list(dict.fromkeys(each.moment if each.fixes_spin else None for each in accounts))
    fixed = [moment for moment in moments if moment is not None]
    if not fixed:
        return FixedSpin()
    shift = _shift(content, witnesses, parts, printed)
    if recorded:
        return FixedSpin(moments[0], tuple(moments[1:]), shift)
    possible = [moment for moment in fixed if _is_possible(moment, content, parts)]
    was_shifted = shift is not None and abs(shift) > _SAME_LEVEL
    if was_shifted and not possible and (stored := _stored_moment(parts)) is not None:
        possible = [
            round(stored, _MOMENT_DIGITS)
        ]  # The moment was fixed, and the input has been edited since.
    may_be_free = None in moments or (content.shifts_fixed_spin and shift is not None)
    moment = possible[0] if possible and (was_shifted or not may_be_free) else None
    others = [each for each in dict.fromkeys([*moments, None]) if each != moment]
    return FixedSpin(moment, tuple(each for each in others if abs(each or 0) <= content.electrons), shift)


def without_shift(matrices: Blocks, shift: float) -> Blocks:
    """S and the two H, with a multiple of S taken from the second H."""
    values = matrices.values.copy()
    values[2] -= shift * values[0]
    return Blocks(matrices.pattern, values)


def _is_possible(moment: float, content: SiestaMatrices, parts: Arranged) -> bool:
    stored = _stored_moment(parts)
    return abs(moment) <= content.electrons if stored is None else abs(stored - moment) < _SAME_MOMENT


def _stored_moment(parts: Arranged) -> float | None:
    if parts.density is None:
        return None
    up, down = parts.density.on(parts.matrices.pattern).values @ parts.matrices.values[0]
    return float(up - down)


def _shift(
    content: SiestaMatrices, witnesses: Witnesses, parts: Arranged, printed: PrintedLevels | None
) -> float | None:
    if not content.may_be_shifted:
        return 0.0
    if printed is not None and (measured := _measured_shift(parts.matrices, printed)) is not None:
        return measured if abs(measured) > _SAME_LEVEL else 0.0
    if witnesses.log and content.shifts_fixed_spin:
        for levels in reversed(witnesses.log.fermi_levels):
            if len(levels) == 2 and content.has_fermi_level(levels[0]):
                return (levels[0] - levels[1]) / HARTREES_IN_EV[-1]
    return None


def _measured_shift(matrices: Blocks, printed: PrintedLevels) -> float | None:
    """How far the down levels lie above the printed ones. None unless all do alike, and the up levels agree."""
    bands = min(_COMPARED_BANDS, printed.levels.shape[-1])
    levels = levels_at(matrices[1:], matrices[:1], printed.points[0])
    up, down = levels[:, :bands] - printed.levels[:, 0, :bands]
    shift = float(np.median(down))
    return shift if np.abs([up, down - shift]).max() < _SAME_LEVEL else None

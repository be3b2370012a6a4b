"""What the readers share: making shells of tables, selecting among them, and warning of odd ones."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.basis import LETTERS, MAX_ORBITAL_L, Basis, Shell, shell_names
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM
from aiida_liberi.errors import InputError, InputWarning, located
from aiida_liberi.formats.orbitals.listing import HighShell, Listing, listed
from aiida_liberi.formats.text.source import Line

SELECTION = re.compile(r"(?:[a-z]\d{1,4})+", re.IGNORECASE | re.ASCII)
MAX_SHELLS = 1000
_MAX_RADIUS, _MIN_STEP, _MAX_VALUE = 1e5, 1e-30, 1e30
_CAUSE_SLACK = 0.02  # how close to 1 the undoing of a mistake must bring every norm
_SPELLED = {"f": "f", "rf": "r·f", "f/r^l": "f/r^l"}


def tabulated(place: str, l: int, r: ArrayLike, values: ArrayLike, power: int = 0) -> Shell | HighShell:
    """The shell with f = values × r^power. `place` says where the table stands."""

    def make() -> Shell:
        shell = Shell(l, np.asarray(r), np.asarray(values) * np.asarray(r) ** power)
        if shell.cutoff > _MAX_RADIUS or np.diff(shell.r).min() < _MIN_STEP:
            raise InputError(f"a mesh from {shell.r[0]:g} to {shell.cutoff:g} bohr is not that of an orbital")
        if not 1 / _MAX_VALUE < (largest := np.abs(shell.f).max()) < _MAX_VALUE:
            raise InputError(f"a function whose largest value is {largest:g} is not an orbital")
        return shell

    return listed(place, l, make)


def check_ascending(r: FloatArray, rows: Sequence[Line]) -> None:
    """Raise an error that names the first row whose r is not above the previous one."""
    for i in np.flatnonzero(r[1:] <= r[:-1])[:1]:
        raise rows[i + 1].error(f"the mesh must ascend, but r = {r[i + 1]:g} follows {r[i]:g}")


def selected(place: str, shells: Sequence[Shell | HighShell], select: str | None) -> list[Shell]:
    """All of a file's shells, or the leading ones of each l that a text such as ``s2p2d1`` asks for.

    A shell whose l is above the limit is an error only if there is no selection.
    """
    usable = [shell for shell in shells if isinstance(shell, Shell)]
    high = next((shell for shell in shells if isinstance(shell, HighShell)), None)
    if high and (select is None or not usable):
        counts = Counter(shell.l for shell in usable if shell.l <= MAX_ORBITAL_L)
        example = "".join(f"{LETTERS[l]}{counts[l]}" for l in sorted(counts))
        raise InputError(high.cause + (example and f". Select the lower shells, as in {place}:{example}"))
    with located(place):
        return usable if select is None else _leading(usable, select)


def _leading(basis: Sequence[Shell], select: str) -> list[Shell]:
    if not isinstance(select, str) or not SELECTION.fullmatch(select):
        raise InputError(f"{select!r} is not a selection: give a count after each letter, as in 's2p2d1'")
    held = Counter(LETTERS[shell.l] for shell in basis)
    last = max(held, key=LETTERS.index)
    wanted: set[str] = set()
    parts = [(letter, int(count)) for letter, count in re.findall(r"(\D)(\d+)", select.lower())]
    for letter, count in parts:
        if letter not in LETTERS or [part[0] for part in parts].count(letter) > 1:
            raise InputError(f"{select!r} is not a selection: use each of {', '.join(LETTERS)} at most once")
        if count and LETTERS.index(letter) > LETTERS.index(last):
            article = "an" if letter in "fhi" else "a"
            raise InputError(f"{select!r} asks for {article} {letter} function, but the file stops at {last}")
        if count > held[letter]:
            raise InputError(f"{select!r} asks for {count} {letter} functions, but there are {held[letter]}")
        wanted |= {f"{letter}{rank + 1}" for rank in range(count)}
    if not wanted:
        raise InputError(f"{select!r} selects no function")
    return [shell for shell, name in zip(basis, shell_names(basis), strict=True) if name in wanted]


def warn_of_norms(place: str, basis: Basis, listing: Listing) -> None:
    """Warn once if some norms of a table are far from 1, and name the mistake that would explain them all."""
    if listing.holds is None:
        return
    named = zip(shell_names(basis), basis, strict=True)
    if odd := [f"{name} has {s.norm:.4g}" for name, s in named if abs(s.norm - 1) > listing.norm_slack]:
        cause = _likely_cause(basis, listing.holds) or listing.norm_advice
        message = f"{place}: norms should be 1, but {', '.join(odd[:4])}{', ...' * (len(odd) > 4)}: {cause}"
        warnings.warn(message, InputWarning, stacklevel=3)


def warn_of_tails(place: str, basis: Basis) -> None:
    """Warn if a table stops while its function is still large."""
    for name, shell in zip(shell_names(basis), basis, strict=True):
        if abs(shell.f[-1]) * shell.cutoff > 1e-2 * np.abs(shell.f * shell.r).max():
            message = (
                f"{place}: {name} ends with f = {shell.f[-1]:.3g} at r = {shell.cutoff:.4g} bohr, and is "
                "taken as zero beyond: the table may be cut off"
            )
            warnings.warn(message, InputWarning, stacklevel=3)
            return


def _likely_cause(basis: Basis, holds: str) -> str | None:
    """The usual mistake whose undoing gives every shell a norm of 1, if there is one."""
    verdicts = [_norms_if_misread(shell, holds) for shell in basis]
    misses = {cause: max(abs(norms[cause] - 1) for norms in verdicts) for cause in verdicts[0]}
    best = min(misses, key=misses.__getitem__)
    return best if misses[best] <= _CAUSE_SLACK else None


def _norms_if_misread(shell: Shell, holds: str) -> dict[str, float]:
    """The norm that a shell whose values were taken for `holds` would have, if each usual mistake were undone."""
    r, w = shell.quadrature()
    # At the origin, a negative power of r would magnify the spline's error without bound.
    density = w * (shell(r) * r) ** 2 * (r > shell.r[1])
    powers = {"f": 0, "rf": -1, "f/r^l": shell.l}  # f = value × r^power
    norms = {
        f"the values are probably {_SPELLED[other]}, not {_SPELLED[holds]}": float(
            density @ r ** (2.0 * (power - powers[holds]))
        )
        for other, power in powers.items()
        if other != holds
    }
    volume = BOHR_IN_ANGSTROM ** (3 + 2 * powers[holds])
    return norms | {
        "the values probably include the factor 1/√(4π) of the harmonic": shell.norm * 4 * np.pi,
        "the values probably include a factor √(4π)": shell.norm / (4 * np.pi),
        "r is probably in ångström, and the values in atomic units": shell.norm / volume,
        "r is probably in bohr, and the values in powers of ångström": shell.norm * volume,
    }

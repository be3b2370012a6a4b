"""What the readers share: making shells of tables, selecting among them, and warning of odd ones."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.basis import LETTERS, Basis, Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.formats.text.source import Line, located

SELECTION = re.compile(r"(?:[a-z]\d{1,4})+", re.IGNORECASE | re.ASCII)
MAX_SHELLS = 1000
_MAX_RADIUS, _MIN_STEP, _MAX_VALUE = 1e5, 1e-30, 1e30
# Published files miss a norm of 1 by up to 5e-3.
_NORM_SLACK = 0.02


def tabulated(place: str, l: int, r: ArrayLike, values: ArrayLike, power: int = 0) -> Shell:
    """The shell with f = values × r^power. `place` says where the table stands."""
    with located(place):
        shell = Shell(l, np.asarray(r), np.asarray(values) * np.asarray(r) ** power)
        if shell.cutoff > _MAX_RADIUS or np.diff(shell.r).min() < _MIN_STEP:
            raise InputError(f"a mesh from {shell.r[0]:g} to {shell.cutoff:g} bohr is not that of an orbital")
        if not 1 / _MAX_VALUE < (largest := np.abs(shell.f).max()) < _MAX_VALUE:
            raise InputError(f"a function whose largest value is {largest:g} is not an orbital")
        return shell


def check_ascending(r: FloatArray, rows: Sequence[Line]) -> None:
    """Raise an error that names the first row whose r is not above the previous one."""
    for i in np.flatnonzero(r[1:] <= r[:-1])[:1]:
        raise rows[i + 1].error(f"the mesh must ascend, but r = {r[i + 1]:g} follows {r[i]:g}")


def shell_names(basis: Basis) -> list[str]:
    """``s1``, ``s2``, ``p1``...: each shell's letter, and its rank among those of its l."""
    seen: Counter[int] = Counter()
    names = []
    for shell in basis:
        seen[shell.l] += 1
        names.append(f"{LETTERS[shell.l]}{seen[shell.l]}")
    return names


def selected(basis: Basis, select: str) -> list[Shell]:
    """The leading shells of each l that a text such as ``s2p2d1`` asks for, in the order of `basis`."""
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


def warn_of_norms(place: str, basis: Basis, advice: str) -> None:
    """Warn once if some norms are far from 1, and name the mistake that would explain them all."""
    odd = {
        name: s for name, s in zip(shell_names(basis), basis, strict=True) if abs(s.norm - 1) > _NORM_SLACK
    }
    if odd:
        norms = ", ".join(f"{name} has {shell.norm:.4g}" for name, shell in list(odd.items())[:4])
        cause = _likely_cause(list(odd.values())) or advice
        message = f"{place}: norms should be 1, but {norms}{', ...' * (len(odd) > 4)}: {cause}"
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


def _likely_cause(shells: Sequence[Shell]) -> str | None:
    verdicts = [_norms_if_misread(shell) for shell in shells]
    fits = (cause for cause in verdicts[0] if all(abs(norms[cause] - 1) <= _NORM_SLACK for norms in verdicts))
    return next(fits, None)


def _norms_if_misread(shell: Shell) -> dict[str, Any]:
    """The norm that the shell would have if each of the usual mistakes were undone."""
    r, w = shell.quadrature()
    density = w * (shell(r) * r) ** 2
    return {
        "the values are probably r·f, not f": density @ r**-2.0,
        "the values are probably f, not r·f": density @ r**2,
        "the values are probably f/r^l, not f": density @ r ** (2 * shell.l),
        "the values are probably f, not f/r^l": density @ r ** (-2.0 * shell.l),
        "the values probably include the factor 1/√(4π) of the harmonic": shell.norm * 4 * np.pi,
        "the values probably include a factor √(4π)": shell.norm / (4 * np.pi),
        "r is probably in ångström, and f in atomic units": shell.norm / BOHR_IN_ANGSTROM**3,
        "r is probably in bohr, and f in Å^(-3/2)": shell.norm * BOHR_IN_ANGSTROM**3,
    }

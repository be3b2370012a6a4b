"""Each code's order and signs of the functions of an atom."""

import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.basis import Basis, shell_names
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import triangle
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError, InputWarning

NAMES = ("standard", "openmx", "siesta", "abacus", "gpaw", "pyscf", "wannier90", "vasp")

_SORTED_BY_L = ("openmx", "abacus", "pyscf", "wannier90", "vasp")
_CONDON_SHORTLEY = ("siesta", "abacus")
_M_FROM_ZERO = ("openmx", "abacus", "wannier90")
_IRREGULAR = {("openmx", 1): [1, -1, 0], ("openmx", 2): [0, 2, -2, 1, -1], ("pyscf", 1): [1, -1, 0]}
_POLYNOMIALS = (
    ("",),
    ("y", "z", "x"),
    ("xy", "yz", "3z2-r2", "xz", "x2-y2"),
    ("y(3x2-y2)", "xyz", "y(5z2-r2)", "z(5z2-3r2)", "x(5z2-r2)", "z(x2-y2)", "x(x2-3y2)"),
)


class Convention:
    """The functions of a system as one code numbers them: theirs[i] = signs[i] × standard[order[i]].

    `inverse` is the inverse permutation of `order`. `labels` gives each function's atom,
    species, shell and harmonic, such as ``"0 O p1 -y"``.
    """

    def __init__(self, system: System, name: str = "standard") -> None:
        if not isinstance(name, str) or name.lower() not in NAMES:
            raise InputError(f"convention must be one of {', '.join(NAMES)}, not {name!r}")
        self.name = name.lower()
        species = {symbol: _functions(basis, self.name) for symbol, basis in system.bases.items()}
        rows = [
            (system.offsets[atom] + index, sign, f"{atom} {symbol} {label}")
            for atom, symbol in enumerate(system.symbols)
            for index, sign, label in species[symbol]
        ]
        self.order: IntArray = np.array([row[0] for row in rows], dtype=np.int64)
        self.signs: FloatArray = np.array([row[1] for row in rows], dtype=float)
        self.labels: list[str] = [row[2] for row in rows]
        self.inverse: IntArray = np.argsort(self.order)

    @property
    def is_standard(self) -> bool:
        """Whether every function has its standard place and sign."""
        return bool((self.order == np.arange(len(self.order))).all() and (self.signs == 1).all())

    def apply(self, array: ArrayLike, axes: Iterable[int] = (-2, -1)) -> np.ndarray:
        """Reorder and re-sign the given axes of an array, from the standard convention to this one."""
        return self._permuted(array, axes, self.order, self.signs)

    def undo(self, array: ArrayLike, axes: Iterable[int] = (-2, -1)) -> np.ndarray:
        """Reorder and re-sign the given axes of an array, from this convention to the standard one."""
        return self._permuted(array, axes, self.inverse, self.signs[self.inverse])

    def apply_packed(self, triangles: FloatArray) -> FloatArray:
        """Take symmetric matrices, packed along the last axis, from the standard convention to this one."""
        i, j = np.tril_indices(len(self.order))
        ordered = np.take(triangles, triangle(self.order[i], self.order[j]), axis=-1)
        ordered *= self.signs[i] * self.signs[j]
        return ordered

    def _permuted(
        self, array: ArrayLike, axes: Iterable[int], order: IntArray, signs: FloatArray
    ) -> np.ndarray:
        result = np.asarray(array)
        for axis in axes:
            if not -result.ndim <= axis < result.ndim or result.shape[axis] != len(order):
                raise InputError(f"an array of shape {result.shape} does not fit {len(order)} functions")
            if not self.is_standard:
                result = np.take(result, order, axis)
                np.moveaxis(result, axis, -1)[..., signs < 0] *= -1
        return result


def labels(system: System, convention: str = "standard") -> list[str]:
    """The atom, species, shell and harmonic of each function, such as ``"0 O p1 y"``."""
    return Convention(system, convention).labels


def _functions(basis: Basis, name: str) -> list[tuple[int, int, str]]:
    """The standard index, the sign and the label of each function of one atom."""
    starts = np.cumsum([0, *(2 * shell.l + 1 for shell in basis)]).tolist()
    shells = list(zip((shell.l for shell in basis), starts, shell_names(basis), strict=False))
    if name == "openmx" and max(shells)[0] > 3:
        message = "OpenMX's order is known only up to f; higher shells are given as m = 0, 1, -1, 2, -2..."
        warnings.warn(message, InputWarning, stacklevel=4)
    functions = []
    for l, start, shell in sorted(shells) if name in _SORTED_BY_L else shells:
        for m in _m_order(name, l):
            sign = -1 if name in _CONDON_SHORTLEY and m % 2 else 1
            harmonic = _POLYNOMIALS[l][l + m] if l < len(_POLYNOMIALS) else f"Y({m})"
            functions.append((start + l + m, sign, f"{shell} {'-' * (sign < 0)}{harmonic}".strip()))
    return functions


def _m_order(name: str, l: int) -> list[int]:
    """The values of m of one shell, in the order in which the code `name` lists them."""
    rising = list(range(-l, l + 1))
    regular = sorted(rising, key=lambda m: (abs(m), -m)) if name in _M_FROM_ZERO else rising
    return _IRREGULAR.get((name, l), regular)

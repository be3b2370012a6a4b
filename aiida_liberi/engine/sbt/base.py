"""What the two transforms have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.errors import InputError

MAX_ORDER = 128


class BesselTransform(ABC):
    """f̃_l(k) = ∫ j_l(kr) f(r) r² dr, from the mesh `r` to the mesh `k`.

    Values lie along the last axis, and any leading axes are transformed together.
    """

    @property
    @abstractmethod
    def r(self) -> FloatArray:
        """The mesh of the input."""

    @property
    @abstractmethod
    def weights(self) -> FloatArray:
        """The weights of ∫ dr on `r`."""

    @property
    @abstractmethod
    def reversed(self) -> "BesselTransform":
        """The transform of this kind whose input mesh is `k` and whose output mesh is `r`."""

    @abstractmethod
    def _ascending(self, f: FloatArray, orders: list[int]) -> Iterator[tuple[int, FloatArray]]:
        """Yield (l, f̃_l of the rows of `f`) for each of `orders`, which are distinct and ascending."""

    @property
    def k(self) -> FloatArray:
        """The mesh of the output."""
        return self.reversed.r

    def series(self, f: ArrayLike, orders: Iterable[int]) -> FloatArray:
        """The transforms of several orders, as [order, ..., k]. They share their work."""
        f = real_array(f, "the values to transform")
        orders = [whole_number("the order of a transform", l, 0, MAX_ORDER) for l in orders]
        if f.shape[-1:] != self.r.shape:
            raise InputError(f"the mesh has {len(self.r)} points, but the values have shape {f.shape}")
        out = np.empty((len(orders), *f.shape))
        if out.size:
            for l, values in self._ascending(f.reshape(-1, len(self.r)), sorted(set(orders))):
                out[np.equal(orders, l)] = values.reshape(f.shape)
        return out

    def forward(self, f: ArrayLike, l: int) -> FloatArray:
        """f̃_l on `k`, from f on `r`."""
        return self.series(f, [l])[0]

    def inverse(self, transformed: ArrayLike, l: int) -> FloatArray:
        """f(r) = (2/π) ∫ j_l(kr) f̃_l(k) k² dk on `r`, from f̃_l on `k`."""
        return 2 / math.pi * self.reversed.forward(transformed, l)


def whole_number(name: str, value: int, low: int, high: int) -> int:
    """`value`, if it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def require_positive(name: str, value: float) -> None:
    """Refuse anything but a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}")

"""Shells and bases: the radial functions of one species."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.errors import InputError

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

LETTERS = "spdfghi"
MAX_ORBITAL_L = 5
MAX_AUXILIARY_L = 6

# Analytic shells are tabulated at r = exp(i × step), where a cubic spline holds them to about 1e-11.
_LOG_STEP = 0.004
_ZERO = 1e-11  # below this, the last values of a table count as zeros that pad it


@dataclass(frozen=True, eq=False)
class Shell:
    """The 2l + 1 orbitals f(r) Y_lm.

    Parameters
    ----------
    l
        Angular momentum.
    r, f
        The radial function on any ascending mesh, in bohr. It is used as given, through a not-a-knot
        cubic spline in r, and is zero past the last point, or past the first of the zeros that end the table.
    primitives
        Set by `Shell.gaussian`: rows of (α, c), with f = r^l Σ c exp(-α r²).
    """

    l: int
    r: FloatArray = field(repr=False)
    f: FloatArray = field(repr=False)
    primitives: FloatArray | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        l, r, f = _checked_l(self.l), real_array(self.r, "the mesh r"), real_array(self.f, "the values f")
        if r.ndim != 1 or r.shape != f.shape:
            raise InputError(f"r and f must be 1-D and equally long, but have shapes {r.shape} and {f.shape}")
        if len(r) < 4:
            raise InputError(f"a radial function needs at least 4 points, but has {len(r)}")
        if r[0] < 0:
            raise InputError(f"the mesh starts at r = {r[0]:g}, but a radius cannot be negative")
        if (np.diff(r) <= 0).any():
            i = int(np.argmax(np.diff(r) <= 0))
            raise InputError(f"the mesh must ascend, but r = {r[i + 1]:g} follows {r[i]:g} at point {i + 2}")
        if not f.any():
            raise InputError("the radial function is zero everywhere")
        for name, value in {"l": l, "r": r, "f": f}.items():
            object.__setattr__(self, name, value)
        if self.primitives is not None:
            object.__setattr__(self, "primitives", real_array(self.primitives, "the primitives"))

    @classmethod
    def gaussian(
        cls, l: int, exponents: ArrayLike, coefficients: ArrayLike | None = None, normalize: bool = True
    ) -> "Shell":
        """A contracted Gaussian.

        With `normalize`, the coefficients multiply normalised primitives, as in basis-set libraries, and
        the sum is normalised. Without it, f = r^l Σ c exp(-α r²) as it stands.
        """
        l = _checked_l(l)
        alpha = np.atleast_1d(real_array(exponents, "Gaussian exponents"))
        if coefficients is None and alpha.size > 1:
            raise InputError(f"a contraction of {alpha.size} Gaussians needs as many coefficients")
        c = np.atleast_1d(real_array(1.0 if coefficients is None else coefficients, "Gaussian coefficients"))
        if alpha.ndim != 1 or alpha.shape != c.shape or not c.any():
            raise InputError("a Gaussian shell needs one coefficient for each exponent, and not all zero")
        if alpha.min() < 1e-6 or alpha.max() > 1e12:
            raise InputError(f"Gaussian exponents must lie between 1e-6 and 1e12, but are {alpha.tolist()}")
        alpha, c = alpha[c != 0], c[c != 0]
        if normalize:
            overlap = math.gamma(l + 1.5) / (2 * np.add.outer(alpha, alpha) ** (l + 1.5))
            c = c / np.sqrt(np.diag(overlap))
            c = c / np.sqrt(c @ overlap @ c)
        r = _log_mesh(1e-4 / math.sqrt(alpha.max()), math.sqrt((34 + 2 * l) / alpha.min()))
        return cls(l, r, r**l * (np.exp(-np.outer(r**2, alpha)) @ c), primitives=np.column_stack([alpha, c]))

    @classmethod
    def slater(cls, n: ArrayLike, l: int, zeta: ArrayLike, coefficients: ArrayLike | None = None) -> "Shell":
        """The normalised Slater function r^(n-1) exp(-ζ r), or a contraction. n need not be an integer.

        For a contraction, give a list of ζ, with one n for all or one for each. The coefficients multiply
        normalised functions, and the sum is normalised.
        """
        l = _checked_l(l)
        zetas = np.atleast_1d(real_array(zeta, "a Slater function's ζ"))
        ns = real_array(n, "a Slater function's n")
        c = np.atleast_1d(real_array(1.0 if coefficients is None else coefficients, "Slater coefficients"))
        if zetas.ndim != 1 or c.shape != zetas.shape or ns.shape not in ((), zetas.shape) or not c.any():
            raise InputError("a Slater shell needs one n and one coefficient for each ζ, and not all zero")
        ns, zetas, c = np.broadcast_to(ns, c.shape)[c != 0], zetas[c != 0], c[c != 0]
        for i in np.flatnonzero((zetas < 1e-3) | (zetas > 1e5) | (ns <= max(l, 0.5)) | (ns > 30))[:1]:
            raise InputError(
                f"a Slater function needs max(l, 1/2) < n ≤ 30 and 1e-3 ≤ ζ ≤ 1e5, "
                f"but has n = {ns[i]:g}, l = {l} and ζ = {zetas[i]:g}"
            )
        # ∫ r^(n + n') exp(-(ζ + ζ') r) dr = Γ(n + n' + 1) / (ζ + ζ')^(n + n' + 1)
        powers = np.add.outer(ns, ns) + 1
        overlap = np.vectorize(math.gamma)(powers) / np.add.outer(zetas, zetas) ** powers
        norms = [
            math.sqrt((2 * z) ** (2 * k + 1) / math.gamma(2 * k + 1)) for k, z in zip(ns, zetas, strict=True)
        ]
        square = (c * norms) @ overlap @ (c * norms)
        if not square > 1e-12 * (c @ c):
            raise InputError("the functions of a Slater contraction cancel each other")
        c = c / (math.sqrt(square) if len(c) > 1 else abs(c)) * norms
        r = _log_mesh((np.where(ns >= 1, 1e-5, 1e-10) / zetas).min(), ((34 + 3 * ns) / zetas).max())
        terms = [a * r ** (k - 1) * np.exp(-z * r) for a, k, z in zip(c, ns, zetas, strict=True)]
        return cls(l, r, np.sum(terms, axis=0))

    @cached_property
    def spline(self) -> "CubicSpline":
        """The not-a-knot cubic spline through the table. It stands for f from r = 0 to `cutoff`."""
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.r, self.f)

    @cached_property
    def cutoff(self) -> float:
        """The radius in bohr beyond which f is zero.

        This is the last mesh point or, if the table ends in zeros, the first of those. A spline would
        oscillate between the zeros, where a confined orbital is meant to vanish.
        """
        if self.f[-1] != 0:
            return float(self.r[-1])
        zero = _ZERO * min(1.0, 100 * np.abs(self.f).max())
        return float(self.r[np.flatnonzero(np.abs(self.f) > zero)[-1] + 1])

    def __call__(self, r: ArrayLike, derivative: int = 0) -> FloatArray:
        """f(r), or its derivative of the given order, in the shape of `r`. It is zero beyond `cutoff`."""
        r = np.asarray(r, dtype=float)
        return np.where(r <= self.cutoff, self.spline(np.minimum(r, self.cutoff), derivative), 0.0)

    def quadrature(self) -> tuple[FloatArray, FloatArray]:
        """Nodes r and weights w, with Σ w g(r) ≈ ∫ g dr from 0 to `cutoff`.

        Each mesh interval has six Gauss-Legendre nodes, which is exact up to g = f² r⁴.
        """
        x, w = np.polynomial.legendre.leggauss(6)
        edges = np.union1d(0.0, self.r[self.r <= self.cutoff])
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()

    @cached_property
    def norm(self) -> float:
        """∫ f² r² dr, which is 1 for a normalised shell."""
        r, w = self.quadrature()
        return float(w @ (self(r) * r) ** 2)

    def normalized(self) -> "Shell":
        """A copy of the shell, scaled to a norm of 1."""
        scale = 1 / math.sqrt(self.norm)
        primitives = None if self.primitives is None else self.primitives * [1, scale]
        return Shell(self.l, self.r, self.f * scale, primitives=primitives)


@dataclass(frozen=True, eq=False, init=False)
class Basis:
    """The shells of one species, in the order in which its functions are numbered.

    `pseudo` marks orbitals that were made for a pseudopotential, and so describe no core electrons.
    """

    shells: tuple[Shell, ...]
    name: str
    element: str | None
    pseudo: bool

    def __init__(
        self,
        shells: Iterable[Shell],
        name: str = "custom",
        element: str | None = None,
        *,
        pseudo: bool = False,
    ) -> None:
        shells = tuple(shells) if isinstance(shells, Iterable) else ()
        if not shells or not all(isinstance(shell, Shell) for shell in shells):
            raise InputError("a Basis takes a list of one or more Shell objects")
        values = {"shells": shells, "name": str(name), "element": element, "pseudo": bool(pseudo)}
        for key, value in values.items():
            object.__setattr__(self, key, value)

    def __iter__(self) -> Iterator[Shell]:
        return iter(self.shells)

    def __repr__(self) -> str:
        return f"<Basis {self.name}: {self.composition}, {self.size} functions>"

    @cached_property
    def size(self) -> int:
        """The number of functions, Σ (2l + 1) over the shells."""
        return sum(2 * shell.l + 1 for shell in self.shells)

    @property
    def composition(self) -> str:
        """The count of shells for each l, such as ``s2p2d1``."""
        counts = np.bincount([shell.l for shell in self.shells])
        return "".join(f"{LETTERS[l]}{count}" for l, count in enumerate(counts) if count)

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the tables. Bases with equal digests give the same integrals, whatever their names."""
        digest = hashlib.sha256()
        for shell in self.shells:
            digest.update(f"{shell.l} {len(shell.r)};".encode())
            digest.update(np.concatenate([shell.r, shell.f]).astype("<f8").tobytes())
        return digest.hexdigest()

    def normalized(self) -> "Basis":
        """A copy of the basis, with every shell scaled to a norm of 1."""
        return Basis(
            [shell.normalized() for shell in self.shells], self.name, self.element, pseudo=self.pseudo
        )


def shell_names(basis: Iterable[Shell]) -> list[str]:
    """``s1``, ``s2``, ``p1``...: each shell's letter, and its rank among those of its l."""
    seen: Counter[int] = Counter()
    names = []
    for shell in basis:
        seen[shell.l] += 1
        names.append(f"{LETTERS[shell.l]}{seen[shell.l]}")
    return names


def _checked_l(l: int) -> int:
    if isinstance(l, bool) or not isinstance(l, Integral) or l < 0:
        raise InputError(f"l must be a whole number, 0 or more, but is {l!r}")
    if l > MAX_AUXILIARY_L:
        raise InputError(
            f"l = {l} is too high: orbitals go up to l = {MAX_ORBITAL_L}, "
            f"and auxiliary functions up to l = {MAX_AUXILIARY_L}"
        )
    return int(l)


def _log_mesh(first: float, last: float) -> FloatArray:
    """The radii exp(i × step), for the whole numbers i that cover `first` to `last`.

    All analytic shells take their points from this one sequence, so their splines share their knots.
    """
    return np.exp(_LOG_STEP * np.arange(math.log(first) // _LOG_STEP, math.log(last) // _LOG_STEP + 2))

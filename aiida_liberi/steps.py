"""The papers' method one step at a time, for one orbital or pair, in their complex harmonics.

Equation numbers are those of Toyoda and Ozaki, Comput. Phys. Commun. 181, 1455 (2010). An expansion
Σ c_L(r) Y_L is an array [L, point], with L = l² + l + m. The engine works in real harmonics with z
along a bond, so a step that uses its code rotates to that frame and back.
"""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.basis import MAX_AUXILIARY_L, Basis, Shell
from aiida_liberi.engine.common.arrays import ComplexArray, FloatArray, real_array
from aiida_liberi.engine.interaction import Interaction
from aiida_liberi.engine.overlaps.alpha import axial_alpha, gamma_functions
from aiida_liberi.engine.quartets.meshes import laguerre_rule, plain_laguerre_mesh
from aiida_liberi.engine.sbt.base import BesselTransform, whole_number
from aiida_liberi.engine.sbt.linear import LinearTransform
from aiida_liberi.engine.sbt.logarithmic import LogTransform
from aiida_liberi.engine.sbt.orbitals import resampled, transform_basis
from aiida_liberi.engine.settings import DECLARATIONS, MAX_L, Settings
from aiida_liberi.engine.special.bessel import spherical_bessel
from aiida_liberi.engine.special.gaunt import axial_coupling
from aiida_liberi.engine.special.harmonics import frame_along, gauss_legendre, legendre, rotation_matrices
from aiida_liberi.errors import AccuracyWarning, InputError

__all__ = [
    "LinearTransform",
    "LogTransform",
    "alpha",
    "expansion_center",
    "gamma",
    "gaunt",
    "laguerre_integral",
    "overlap",
    "to_laguerre",
    "transform_orbital",
    "transform_overlap",
]


def gaunt(l1: int, m1: int, l2: int, m2: int, l3: int, m3: int) -> float:
    """G = ∫ Y*_l₁m₁ Y_l₂m₂ Y_l₃m₃ dΩ, Eq. (9)."""
    for l, m in ((l1, m1), (l2, m2), (l3, m3)):
        whole_number("m", m, -whole_number("l", l, 0, 2 * MAX_L), l)
    if m1 != m2 + m3 or (l1 + l2 + l3) % 2 or not abs(l2 - l3) <= l1 <= l2 + l3:
        return 0.0
    u, weights = gauss_legendre((l1 + l2 + l3) // 2 + 1)
    theta = legendre(max(l1, l2, l3), u)
    sign = (-1) ** (max(m1, 0) + max(m2, 0) + max(m3, 0))
    polar = weights @ (theta[abs(m1), l1] * theta[abs(m2), l2] * theta[abs(m3), l3])
    return float(sign * polar / math.sqrt(2 * math.pi))


def expansion_center(
    first: Shell, a1: ArrayLike, second: Shell, a2: ArrayLike, centers: str = "C3"
) -> FloatArray:
    """The point c = (χ₁ a₁ + χ₂ a₂) / (χ₁ + χ₂) around which two shells at a₁ and a₂ are expanded, Eq. (30).

    `centers` chooses each shell's weight χ: 1 (C1), 1/<r²> (C2) or <-∇²>/<r²> (C3).
    """
    sizes = transform_basis(Basis([first, second]), Settings(centers=centers))
    return np.average([_vector(a1, "a1"), _vector(a2, "a2")], axis=0, weights=sizes.pulls(centers))


def transform_orbital(shell: Shell, mesh: BesselTransform) -> FloatArray:
    """f̃(k) = ∫ j_l(kr) f(r) r² dr on `mesh.k`, Eq. (8)."""
    return mesh.forward(shell(mesh.r), shell.l)


def gamma(transformed: ArrayLike, l: int, distance: float, mesh: BesselTransform, lmax: int) -> FloatArray:
    """Γ_λλ'(r, a) = (2/π) ∫ j_λ(kr) j_λ'(ka) f̃(k) k² dk on `mesh.r`, Eq. (7), for an orbital of this l.

    The result is [λ, λ', r], for λ ≤ lmax and λ' ≤ lmax + l. Those that no Gaunt coefficient couples to the
    orbital are left at zero. The mesh must reach past the orbital's cutoff plus the distance a.
    """
    l, lmax = whole_number("l", l, 0, MAX_AUXILIARY_L), whole_number("lmax", lmax, 0, MAX_L)
    values, a = real_array(transformed, "the transformed orbital"), real_array(distance, "the distance")
    if values.shape != mesh.k.shape:
        raise InputError(
            f"the mesh has {len(mesh.k)} points, but the transformed orbital has shape {values.shape}"
        )
    if a.ndim or not 0 <= a < mesh.r[-1]:
        raise InputError(
            f"the distance must be a number from 0 to the mesh's end, {mesh.r[-1]:g}, not {distance!r}"
        )
    full = np.zeros((lmax + 1, lmax + l + 1, len(mesh.r)))
    for order, compact in enumerate(gamma_functions(values[None], l, float(a), mesh, lmax)):
        full[order, abs(order - l) : order + l + 1 : 2] = compact[: min(order, l) + 1, 0]
    return full


def alpha(gammas: ArrayLike, m: int, displacement: ArrayLike) -> ComplexArray:
    """The α_Λ(r) of φ(r - a) = Σ α_Λ(r) Y_Λ, Eqs. (5) and (6), as [Λ, r].

    `displacement` is a, the orbital as seen from the centre, and `gammas` is what `gamma` gives for |a|.
    """
    full = real_array(gammas, "Γ")
    if (
        full.ndim != 3
        or not 0 <= full.shape[1] - len(full) <= MAX_AUXILIARY_L
        or not 0 < len(full) <= MAX_L + 1
    ):
        raise InputError(f"Γ must have shape (lmax + 1, lmax + l + 1, points), but has {full.shape}")
    lmax, l = len(full) - 1, full.shape[1] - len(full)
    compact = np.zeros((lmax + 1, l + 1, full.shape[2]))
    for order in range(lmax + 1):
        compact[order, : min(order, l) + 1] = full[order, abs(order - l) : order + l + 1 : 2]
    along, rotations = (
        axial_alpha(compact),
        _rotations(_vector(displacement, "the displacement"), max(lmax, l)),
    )
    own, rows = rotations[l][l + whole_number("m", m, -l, l)], []
    for order in range(lmax + 1):
        shared = np.arange(-min(order, l), min(order, l) + 1)
        rows.append(
            rotations[order].conj()[:, order + shared]
            @ (own[l + shared, None] * along[np.abs(shared), order])
        )
    return np.vstack(rows)


def overlap(first: ArrayLike, second: ArrayLike) -> ComplexArray:
    """The expansion of the product of two orbitals, as [L, r], from what `alpha` gives for each.

    P_L(r) = Σ G^L_ΛΛ' α¹_Λ α²_Λ' is Eq. (11) without its conjugation, as Eq. (19) needs it. This sum over Gaunt
    coefficients projects the product on Y_L, which a Gauss rule on the sphere does exactly.
    """
    (one, lmax), (two, _) = _expansion(first, "the first α"), _expansion(second, "the second α")
    if one.shape != two.shape:
        raise InputError(f"the two α functions must have one shape, but have {one.shape} and {two.shape}")
    (l, m), (u, weights) = _quantum_numbers(lmax), gauss_legendre(3 * lmax // 2 + 1)
    theta = legendre(lmax, u)[np.abs(m), l] * ((-1.0) ** np.maximum(m, 0))[:, None]
    out = np.zeros_like(one)
    for polar, weight in zip(theta.T, weights, strict=True):
        ring = polar[:, None] * np.exp(2j * np.pi * np.outer(m, np.arange(3 * lmax + 1)) / (3 * lmax + 1))
        out += weight * ring.conj() @ ((ring.T @ one) * (ring.T @ two))
    return out / ((3 * lmax + 1) * math.sqrt(2 * math.pi))


def transform_overlap(overlaps: ArrayLike, mesh: BesselTransform) -> ComplexArray:
    """P̃_L(k) = ∫ j_l(kr) P_L(r) r² dr on `mesh.k`, Eq. (14)."""
    values, lmax = _expansion(overlaps, "the overlap")
    parts = np.stack([values.real, values.imag])
    real, imaginary = np.hstack([mesh.forward(parts[:, l * l : (l + 1) ** 2], l) for l in range(lmax + 1)])
    return real + 1j * imaginary


def to_laguerre(transformed: ArrayLike, mesh: BesselTransform, ngl: int) -> ComplexArray:
    """P̃_L at the `ngl` Gauss-Laguerre nodes, by a spline through `mesh.k`. It is zero past the mesh."""
    values, lmax = _expansion(transformed, "the transformed overlap")
    if values.shape[1] != len(mesh.k):
        raise InputError(f"the mesh has {len(mesh.k)} points, but the overlap has shape {values.shape}")
    nodes = laguerre_rule(_checked_nodes(ngl))[0]
    sbt = "linear" if isinstance(mesh, LinearTransform) else "log"
    real, imaginary = (
        resampled(mesh.k, part, _quantum_numbers(lmax)[0], nodes, sbt) for part in (values.real, values.imag)
    )
    return real + 1j * imaginary


def laguerre_integral(
    first: ArrayLike,
    second: ArrayLike,
    separation: ArrayLike,
    omega: float | None = None,
    lmax_gl: int | None = None,
) -> complex:
    """(12|34) from the two P̃_L on the Gauss-Laguerre nodes: Eqs. (15), (16) and (18), for Eq. (19).

    `separation` is R = c' - c, and all three sums stop at `lmax_gl`. The rule is the papers' plain one, which
    undersamples j(kR) at large R: an `AccuracyWarning` says when that matters.
    """
    settings, vector = Settings(omega=omega, lmax_gl=lmax_gl), _vector(separation, "the separation")
    (one, la), (two, lb) = _expansion(first, "the first overlap"), _expansion(second, "the second overlap")
    if one.shape[1] != two.shape[1]:
        raise InputError(
            f"the two overlaps must have equally many nodes, but have {one.shape[1]} and {two.shape[1]}"
        )
    count, distance = _checked_nodes(one.shape[1]), float(np.linalg.norm(vector))
    la, lb = (l if lmax_gl is None else min(l, lmax_gl) for l in (la, lb))
    mesh, rotations = plain_laguerre_mesh(count, Interaction.of(settings)), _rotations(vector, max(la, lb))
    _warn_if_undersampled(count, distance)
    weights = (mesh.weights * spherical_bessel(la + lb, mesh.k * distance))[:, :count]
    if lmax_gl is not None:
        weights[lmax_gl + 1 :] = 0
    left, right = (
        [rotations[l].T @ each[l * l : (l + 1) ** 2] for l in range(top + 1)]
        for each, top in ((one, la), (two, lb))
    )
    total = 0j
    for a, b in np.ndindex(la + 1, lb + 1):
        m = np.arange(-min(a, b), min(a, b) + 1)
        z = 8 * axial_coupling(a, b) @ weights[abs(a - b) : a + b + 1 : 2]
        total += np.sum(left[a][a + m] * z[np.abs(m)] * right[b][b + m])
    return complex(total)


def _warn_if_undersampled(count: int, distance: float) -> None:
    """Warn if a Gauss-Laguerre rule of `count` nodes is too coarse for two centres `distance` apart.

    The rule is tried on two unit Gaussian charges of an atom's size, whose energy is erf(R/2)/R.
    """
    k, weights = laguerre_rule(count)
    exact = math.erf(distance / 2) / distance if distance else 1 / math.sqrt(math.pi)
    error = abs(2 / math.pi * weights @ (np.exp(-(k**2)) * np.sinc(k * distance / math.pi)) - exact)
    if error > 1e-5:
        warnings.warn(
            f"{count} Gauss-Laguerre nodes undersample j(kR) at R = {distance:.3g} bohr: two unit charges "
            f"would be off by {error:.0e} hartree. Raise ngl, or use `integral`, which holds at any distance",
            AccuracyWarning,
            stacklevel=3,
        )


def _rotations(axis: FloatArray, lmax: int) -> list[ComplexArray]:
    """For each l, the U in Y_lm (complex, laboratory axes) = Σ U[m, m'] Y_lm' (real, with z along `axis`)."""
    rotations: list[np.ndarray] = []
    for l, rotation in enumerate(rotation_matrices(frame_along(*axis), lmax)):
        m, to_real = np.arange(-l, l + 1), np.zeros((2 * l + 1, 2 * l + 1), complex)
        phase = (-1.0) ** np.maximum(m, 0) / math.sqrt(2)
        to_real[l + m, l - np.abs(m)] = 1j * np.sign(m) * phase
        to_real[l + m, l + np.abs(m)] = np.where(m == 0, 1, phase)
        rotations.append(to_real @ rotation)
    return rotations


def _quantum_numbers(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """The l and the m of each index L = l² + l + m."""
    l = np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
    return l, np.arange(len(l)) - l * l - l


def _expansion(values: ArrayLike, name: str) -> tuple[ComplexArray, int]:
    """Check a user's expansion [L, point], and return it as a complex array with its highest l."""
    array = real_array(np.real(values), name) + 1j * real_array(np.imag(values), name)
    if array.ndim != 2 or math.isqrt(len(array)) ** 2 != len(array) or not 0 < len(array) <= (MAX_L + 1) ** 2:
        raise InputError(
            f"{name} must have shape ((lmax + 1)², points), with lmax ≤ {MAX_L}, but has {array.shape}"
        )
    return array, math.isqrt(len(array)) - 1


def _vector(values: ArrayLike, name: str) -> FloatArray:
    vector = real_array(values, name)
    if vector.shape != (3,):
        raise InputError(f"{name} must be three numbers, but has shape {vector.shape}")
    return vector


def _checked_nodes(ngl: int) -> int:
    return DECLARATIONS["ngl"].checked("ngl", ngl)

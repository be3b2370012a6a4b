"""Semilocal functionals of a density on a grid, from the libxc that PySCF brings."""

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import LiberiError

_EMPTY = 1e-10  # electrons/bohr³: a smaller density is taken as none


def pbe(density: FloatArray, weight: float) -> tuple[float, FloatArray]:
    """The PBE exchange-correlation energy and its potential, as `_evaluated` gives them."""
    return _evaluated("GGA_X_PBE,GGA_C_PBE", None, density, weight)


def short_range_exchange(density: FloatArray, weight: float, omega: float) -> tuple[float, FloatArray]:
    """PBE exchange with the kernel erfc(ωr)/r, as HSE06 has it, and its potential. ω = 0 gives PBE's own."""
    if omega:
        _require_screening()
    return _evaluated("GGA_X_WPBEH," if omega else "GGA_X_PBE,", omega or None, density, weight)


def _require_screening() -> None:
    """Refuse a PySCF that does not hand ω on to libxc, as those before 2.9 silently fail to."""
    uniform = np.array([[[0.1], [0], [0], [0]]])
    if len({_evaluated("GGA_X_WPBEH,", omega, uniform, 1.0)[0] for omega in (0.1, 0.2)}) == 1:
        raise LiberiError("this PySCF ignores the screening of the functional: pip install 'pyscf>=2.9'")


def _evaluated(
    name: str, omega: float | None, density: FloatArray, weight: float
) -> tuple[float, FloatArray]:
    """E = ∫ e, and the potential (∂e/∂ρ, ∂e/∂∇ρ) in the shape of the density.

    `density` is (ρ, ∇ρ) as (spins, 4, ...). With one spin it holds both. `weight` is the volume of a point.
    """
    from pyscf.dft import libxc

    flat = density.reshape(len(density), 4, -1)
    used = np.flatnonzero((flat[:, 0] > _EMPTY).any(axis=0))
    fields, potential = flat[:, :, used] * (flat[:, :1, used] > _EMPTY), np.zeros_like(flat)
    spin = len(fields) - 1
    per_electron, (by_density, by_square, *_) = libxc.eval_xc(
        name, fields if spin else fields[0], spin, omega=omega
    )[:2]
    # libxc differentiates by ∇ρ·∇ρ: for two spins, by the products up-up, up-down and down-down.
    by_square = by_square.reshape(len(used), -1).T
    by_gradient = 2 * by_square[::2, None] * fields[:, 1:] + (by_square[1] * fields[::-1, 1:] if spin else 0)
    potential[:, 0, used], potential[:, 1:, used] = by_density.reshape(len(used), -1).T, by_gradient
    return weight * float(per_electron @ fields[:, 0].sum(axis=0)), potential.reshape(density.shape)

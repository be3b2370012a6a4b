"""Semilocal exchange and correlation at some points, from the libxc that PySCF brings.

A density is (ρ, ∇ρ) as (channels, 4, points), and counts electrons: a paired channel holds both spins. Each function
gives E = ∫ e, and the potential (∂e/∂ρ, ∂e/∂∇ρ) in the shape of the density. `volumes` are those of the points.
"""

import numpy as np

from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import LiberiError

_EMPTY = 1e-10  # electrons/bohr³: a smaller density is taken as none


def pbe(spin: Spin, density: FloatArray, volumes: FloatArray) -> tuple[float, FloatArray]:
    """PBE's exchange and correlation."""
    return _evaluated("GGA_X_PBE,GGA_C_PBE", None, spin, density, volumes)


def short_range_exchange(
    spin: Spin, density: FloatArray, volumes: FloatArray, omega: float
) -> tuple[float, FloatArray]:
    """PBE exchange with the kernel erfc(ωr)/r, as HSE06 has it. ω = 0 gives PBE's own."""
    if not omega:
        return _evaluated("GGA_X_PBE,", None, spin, density, volumes)
    _require_screening()
    return _evaluated("GGA_X_WPBEH,", omega, spin, density, volumes)


def _require_screening() -> None:
    """Refuse a PySCF that does not hand ω on to libxc, as those before 2.9 silently fail to."""
    uniform = np.array([[[0.1], [0], [0], [0]]])
    energies = {
        _evaluated("GGA_X_WPBEH,", omega, Spin.PAIRED, uniform, np.ones(1))[0] for omega in (0.1, 0.2)
    }
    if len(energies) == 1:
        raise LiberiError("this PySCF ignores the screening of the functional: pip install 'pyscf>=2.9'")


def _evaluated(
    name: str, omega: float | None, spin: Spin, density: FloatArray, volumes: FloatArray
) -> tuple[float, FloatArray]:
    """The energy and the potential of the functional that libxc has under a name."""
    from pyscf.dft import libxc
    from pyscf.lib import with_omp_threads

    fields = np.where(density[:, :1] > _EMPTY, density, 0.0)
    polarised = spin is Spin.COLLINEAR
    with with_omp_threads(1):  # our tasks are what fills the cores
        found = libxc.eval_xc(name, fields if polarised else fields[0], int(polarised), omega=omega)
    per_electron = found[0]
    by_density, by_square = found[1][:2]
    gradients = fields[:, 1:]
    potential = np.empty_like(fields)
    potential[:, 0] = by_density.T
    # libxc differentiates by ∇ρ·∇ρ: for two spins, by the products up-up, up-down and down-down.
    if polarised:
        potential[:, 1:] = 2 * by_square.T[::2, None] * gradients + by_square[:, 1] * gradients[::-1]
    else:
        potential[:, 1:] = 2 * by_square * gradients
    return float(volumes @ (per_electron * fields[:, 0].sum(axis=0))), potential

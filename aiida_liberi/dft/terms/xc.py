"""Semilocal exchange and correlation at some points, from the libxc that PySCF brings.

A density is (ρ, ∇ρ) as (channels, 4, points), and counts electrons: a paired channel holds both spins. Each function
gives E = ∫ e, and the potential (∂e/∂ρ, ∂e/∂∇ρ) in the shape of the density. `volumes` are those of the points.
"""

import numpy as np

from aiida_liberi.dft.functionals import parts_of
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import LiberiError

_EMPTY = 1e-10  # electrons/bohr³: a smaller density is taken as none
# The whole exchange of a hybrid's base, and its short-range part: with the hole that HSE06 has, and with HSEsol's.
_EXCHANGE = {"pbe": ("gga_x_pbe", "gga_x_wpbeh"), "pbesol": ("gga_x_pbe_sol", "gga_x_hjs_pbe_sol")}


def semilocal(name: str, spin: Spin, density: FloatArray, volumes: FloatArray) -> tuple[float, FloatArray]:
    """The exchange and correlation of a functional, by its name in `dft.functionals`."""
    energy = 0.0
    potential = np.zeros_like(density)
    for part, weight in parts_of(name).items():
        own_energy, own_potential = _evaluated(part, None, spin, density, volumes)
        energy += weight * own_energy
        potential += weight * own_potential
    return energy, potential


def short_range_exchange(
    spin: Spin, density: FloatArray, volumes: FloatArray, omega: float, base: str = "pbe"
) -> tuple[float, FloatArray]:
    """The exchange of PBE or PBEsol with the kernel erfc(ωr)/r. ω = 0 gives the functional's own."""
    whole, screened = _EXCHANGE[base]
    if not omega:
        return _evaluated(whole, None, spin, density, volumes)
    _require_screening()
    return _evaluated(screened, omega, spin, density, volumes)


def _require_screening() -> None:
    """Refuse a PySCF that does not hand ω on to libxc, as those before 2.9 silently fail to."""
    uniform = np.array([[[0.1], [0], [0], [0]]])
    energies = {_evaluated("gga_x_wpbeh", omega, Spin.PAIRED, uniform, np.ones(1))[0] for omega in (0.1, 0.2)}
    if len(energies) == 1:
        raise LiberiError("this PySCF ignores the screening of the functional: pip install 'pyscf>=2.9'")


def _evaluated(
    part: str, omega: float | None, spin: Spin, density: FloatArray, volumes: FloatArray
) -> tuple[float, FloatArray]:
    """The energy and the potential of one of libxc's LDAs or GGAs."""
    from pyscf.dft import libxc
    from pyscf.lib import with_omp_threads

    fields = np.where(density[:, :1] > _EMPTY, density, 0.0)
    polarised = spin is Spin.COLLINEAR
    has_gradient = part.startswith("gga")
    given = fields if has_gradient else fields[:, 0]
    with with_omp_threads(1):  # our tasks are what fills the cores
        found = libxc.eval_xc(part.upper(), given if polarised else given[0], int(polarised), omega=omega)
    per_electron, slopes = found[:2]
    potential = np.zeros_like(fields)
    potential[:, 0] = slopes[0].T
    if has_gradient:
        potential[:, 1:] = _by_gradient(slopes[1], fields[:, 1:], polarised)
    return float(volumes @ (per_electron * fields[:, 0].sum(axis=0))), potential


def _by_gradient(by_square: FloatArray, gradients: FloatArray, polarised: bool) -> FloatArray:
    """∂e/∂∇ρ. libxc differentiates by ∇ρ·∇ρ: for two spins, by the products up-up, up-down and down-down."""
    if polarised:
        return 2 * by_square.T[::2, None] * gradients + by_square[:, 1] * gradients[::-1]
    return 2 * by_square * gradients

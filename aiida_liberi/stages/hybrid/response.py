"""How the Hartree and semilocal terms follow the density."""

from functools import cached_property, partial

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms import xc
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.stages.hybrid.local import LocalTerms


class Response:
    """How the Hartree term and a semilocal `functional` change when the density moves away from ρ₀, the `start`."""

    def __init__(self, run: Run, local: LocalTerms, start: FloatArray, functional: str = "pbe") -> None:
        self._run = run
        self._local = local
        self._start = start
        self._functional = partial(xc.semilocal, functional, run.spin)

    @cached_property
    def _core(self) -> FloatArray:
        return core_share(self._run, self._local)

    @cached_property
    def _at_start(self) -> tuple[float, FloatArray]:
        return self._local.potential(self._functional, self._start + self._core)

    def of(self, density: FloatArray) -> tuple[float, Blocks]:
        """The energy of the change beyond its first order, and v_H[ρ - ρ₀] + v_xc[ρ + core] - v_xc[ρ₀ + core]."""
        volumes = self._local.wedge.volumes
        first_energy, first_potential = self._at_start
        change = density - self._start
        first_order = np.einsum("sxp,sxp->p", first_potential, change) @ volumes
        charge = change[:, 0].sum(axis=0)
        hartree = self._local.hartree(charge)
        added = np.negative(first_potential, out=change)
        added[:, 0] += hartree
        energy, matrices = self._local.semilocal(self._functional, density + self._core, added)
        return float(energy - first_energy - first_order + volumes @ (charge * hartree) / 2), matrices


def core_share(run: Run, local: LocalTerms) -> FloatArray:
    """Each channel's share of the core corrections, as a field."""
    cores = {label: core for label, core in run.core_densities.items() if core is not None}
    return local.atomic_field(cores) / run.spin.channels

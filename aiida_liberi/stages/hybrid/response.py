"""How the Hartree and semilocal terms follow the density."""

from functools import cached_property, partial

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms import xc
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.stages.hybrid.local import LocalTerms


class Response:
    """How the run's own Hartree and PBE terms change when the density moves away from the run's ρ₀."""

    def __init__(self, run: Run, local: LocalTerms, start: FloatArray) -> None:
        self._run = run
        self._local = local
        self._start = start
        self._pbe = partial(xc.semilocal, "pbe", run.spin)

    @cached_property
    def _core(self) -> FloatArray:
        """Each channel's share of the core density."""
        cores = {label: core for label, core in self._run.core_densities.items() if core is not None}
        return self._local.atomic_field(cores) / self._run.spin.channels

    @cached_property
    def _pbe_at_start(self) -> tuple[float, FloatArray]:
        return self._local.potential(self._pbe, self._start + self._core)

    def of(self, density: FloatArray) -> tuple[float, Blocks]:
        """The energy of the change beyond its first order, and v_H[ρ - ρ₀] + v_xc[ρ + core] - v_xc[ρ₀ + core]."""
        volumes = self._local.wedge.volumes
        first_energy, first_potential = self._pbe_at_start
        change = density - self._start
        first_order = np.einsum("sxp,sxp->p", first_potential, change) @ volumes
        charge = change[:, 0].sum(axis=0)
        hartree = self._local.hartree(charge)
        added = np.negative(first_potential, out=change)
        added[:, 0] += hartree
        energy, matrices = self._local.semilocal(self._pbe, density + self._core, added)
        return float(energy - first_energy - first_order + volumes @ (charge * hartree) / 2), matrices

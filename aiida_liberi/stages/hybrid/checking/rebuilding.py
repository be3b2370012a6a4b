"""A run's Hamiltonian, made anew from its pseudopotentials and a density: T + V_ions + v_H + v_xc + V_U."""

from functools import partial

import numpy as np

from aiida_liberi.dft.ingredients import Hubbard
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.run import Run
from aiida_liberi.dft.terms import ions, xc
from aiida_liberi.dft.terms.hubbard import hubbard_term
from aiida_liberi.dft.terms.kinetic import kinetic_matrix
from aiida_liberi.stages.hybrid.local import LocalTerms
from aiida_liberi.stages.parallel.resources import Resources

_NO_ELECTRONS = 1e-3


class Rebuilder:
    """The terms of a run's Hamiltonian that do not depend on the density. All matrices are on the run's links."""

    def __init__(self, run: Run, symmetry: Symmetry, step: float, resources: Resources) -> None:
        self.run = run
        self.symmetry = symmetry
        self.pattern = run.overlap_blocks.pattern
        self.local = LocalTerms(run, symmetry, step, resources, double=False)
        known = run.ingredients.pseudopotentials
        self.charge = self.local.atomic_field(
            {label: ions.gaussian_charge(own) for label, own in known.items()}
        )[0]
        self.potential = self.local.atomic_field(
            {label: ions.short_potential(own) for label, own in known.items()}
        )[0]
        self.core = self.local.atomic_field(
            {label: core for label, core in run.core_densities.items() if core is not None}
        )
        self.two_centre = kinetic_matrix(run.system, self.pattern)
        self.two_centre.add(ions.nonlocal_matrix(run.system, known, self.pattern))


class Rebuilt:
    """The Hamiltonians of one density, for any functional and Hubbard term.

    `channels` names the channel whose Hamiltonian is given for each: its own, unless it has no electrons.
    """

    def __init__(self, rebuilder: Rebuilder, density: Blocks) -> None:
        self._rebuilder = rebuilder
        self._run = rebuilder.run
        self._density = density
        self.channels = _telling_channels(self._run, density)
        self._hubbard: dict[Hubbard, Blocks] = {}
        local = rebuilder.local
        self._field = local.density(rebuilder.symmetry.averaged(density.on(local.pattern)))
        self._electrostatic = np.zeros_like(self._field)
        charge = self._field[:, 0].sum(axis=0) - rebuilder.charge
        self._electrostatic[:, 0] = local.hartree(charge) + rebuilder.potential
        self._field += rebuilder.core / self._run.spins

    def hamiltonian(self, functional: str) -> Blocks:
        """H for each spin, without a Hubbard term."""
        rebuilder = self._rebuilder
        of_density = partial(xc.semilocal, functional, self._run.spin)
        matrices = rebuilder.local.semilocal(of_density, self._field, self._electrostatic)[1]
        values = matrices.on(rebuilder.pattern).values + rebuilder.two_centre.values
        return Blocks(rebuilder.pattern, values[self.channels])

    def hubbard(self, hubbard: Hubbard) -> Blocks:
        """V_U for each spin."""
        run = self._run
        if hubbard not in self._hubbard:
            matrices = hubbard_term(run.system, hubbard, run.spin, self._density, run.overlap_blocks)[1]
            self._hubbard[hubbard] = self._rebuilder.symmetry.averaged(matrices)
        return self._hubbard[hubbard]


def _telling_channels(run: Run, density: Blocks) -> list[int]:
    """A GGA's potential for a spin with no electrons is infinite, and each code cuts it off in its own way."""
    electrons = density.on(run.overlap_blocks.pattern).values @ run.overlap_blocks.values[0]
    fullest = int(electrons.argmax())
    return [channel if count > _NO_ELECTRONS else fullest for channel, count in enumerate(electrons)]

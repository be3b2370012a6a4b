"""Gaussian systems that both this package and libcint can do, in one order of functions."""

import re

import numpy as np
from pyscf import fci, gto

from aiida_liberi import Basis, Shell, System

WATER = (["O", "H", "H"], [[0, 0, 0.22], [0.1, 1.43, -0.89], [0, -1.43, -0.89]])
SMALL = {
    "O": [[0, [1.0, 1]], [0, [0.4, 1]], [1, [0.8, 1]], [2, [0.7, 1]]],
    "H": [[0, [0.5, 1]], [1, [1.1, 1]]],
}


def with_kernel(mol, compute, omega, kernel):
    """What `compute()` gives when the integrals of `mol` have one of our kernels.

    libcint lacks Yukawa's, but exp(-ωr)/r = ∫ erfc(tr)/r d exp(-ω²/4t²). The trapezoid rule in ln t gives 1e-11.
    """
    if kernel == "yukawa" and omega:
        bare, steps = compute(), np.exp(np.arange(np.log(omega / 12), np.log(1e4 * omega**0.5), 0.18))
        weights = 0.18 * omega**2 / (2 * steps**2) * np.exp(-((omega / (2 * steps)) ** 2))
        return sum(
            w * (bare - with_kernel(mol, compute, t, "erf")) for t, w in zip(steps, weights, strict=True)
        )
    with mol.with_range_coulomb((omega or 0) * (1 if kernel == "erf" else -1)):
        return compute()


class Twin:
    """`system` holds plain tables of the Gaussians in `mol`, so it cannot take any analytic path."""

    def __init__(self, symbols, positions, basis, cell=None):
        self.mol = mol = gto.M(
            atom=list(zip(symbols, positions, strict=True)), basis=basis, unit="bohr", spin=None
        )
        bases, self.order = {}, []
        for atom, symbol in enumerate(symbols):
            shells = []
            for n in mol.atom_shell_ids(atom):
                l = int(mol.bas_angular(n))
                for coefficients in mol.bas_ctr_coeff(n).T:
                    shell = Shell.gaussian(l, mol.bas_exp(n), coefficients)
                    shells.append(Shell(l, shell.r, shell.f))
                    self.order += [len(self.order) + m for m in ([1, 2, 0] if l == 1 else range(2 * l + 1))]
            bases[symbol] = Basis(shells)
        self.system = System(symbols, positions, bases, cell=cell)

    def integrals(self, name="int2e", omega=None, kernel="erfc"):
        """What libcint gives, in the standard order."""
        values = with_kernel(self.mol, lambda: self.mol.intor(name), omega, kernel)
        axes = 4 if name.startswith("int2e") else 2
        return values[(..., *np.ix_(*[self.order] * axes))]

    def gradients(self, density, omega=None, kernel="erfc"):
        """The derivatives of ½ tr(DJ) and ½ tr(DK), from all the derivative integrals."""
        slopes = -self.integrals("int2e_ip1", omega, kernel)
        results = []
        for pattern in ("ji,lk->ijkl", "li,jk->ijkl"):
            weights = np.einsum(pattern, density, density).real
            weights = (
                weights
                + weights.transpose(1, 0, 2, 3)
                + weights.transpose(2, 3, 0, 1)
                + weights.transpose(3, 2, 0, 1)
            )
            by_function = np.einsum("xijkl,ijkl->ix", slopes, weights) / 2
            results.append(np.add.reduceat(by_function, self.system.offsets[:-1]))
        return results


def unrestricted_fcidump_energy(path):
    """The full-CI energy of a file in Molpro's unrestricted form, which PySCF does not read."""
    header, body = path.read_text().split("&END")
    count, electrons, spin, unrestricted = (
        int(re.search(rf"{name}=(-?\d+)", header)[1]) for name in ("NORB", "NELEC", "MS2", "IUHF")
    )
    two, one, section = np.zeros((3, *[count] * 4)), np.zeros((2, count, count)), 0
    for value, *indices in np.loadtxt(body.splitlines()):
        p, q, r, s = (int(index) - 1 for index in indices)
        if p < 0:
            section, constant = section + 1, value
        elif r < 0:
            one[section - 3, p, q] = one[section - 3, q, p] = value
        else:
            two[section, [p, q, p, q], [q, p, q, p], [r, r, s, s], [s, s, r, r]] = value
            if section < 2:
                two[section, [r, r, s, s], [s, s, r, r], [p, q, p, q], [q, p, q, p]] = value
    assert (unrestricted, section) == (1, 6)
    spins = (electrons + spin) // 2, (electrons - spin) // 2
    return fci.direct_uhf.kernel(one, two[[0, 2, 1]], count, spins, ecore=constant)[0]

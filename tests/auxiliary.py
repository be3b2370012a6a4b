"""Gaussian orbitals with an auxiliary set, for this package and for libcint, in one order of functions."""

import numpy as np
from pyscf import df, gto

from aiida_liberi import Basis, Shell, System

AUXILIARY = {
    "O": [
        [0, [3.0, 1]],
        [0, [1.2, 1]],
        [0, [0.5, 1]],
        [1, [1.3, 1]],
        [2, [1.5, 0.6], [0.7, 0.5]],
        [3, [1.4, 1]],
    ],
    "H": [[0, [2.0, 1]], [0, [0.8, 1]], [1, [1.4, 1]], [2, [2.0, 1]]],
}


def _converted(mol, tabulated):
    bases, order = {}, []
    for atom in range(mol.natm):
        shells = []
        for n in mol.atom_shell_ids(atom):
            l = int(mol.bas_angular(n))
            for coefficients in mol.bas_ctr_coeff(n).T:
                shell = Shell.gaussian(l, mol.bas_exp(n), coefficients)
                shells.append(Shell(l, shell.r, shell.f) if tabulated else shell)
                order += [len(order) + m for m in ([1, 2, 0] if l == 1 else range(2 * l + 1))]
        bases[mol.atom_symbol(atom)] = Basis(shells)
    return bases, order


class FitTwin:
    """With `tabulated`, our shells are plain tables, and cannot take the analytic path."""

    def __init__(self, symbols, positions, basis, auxiliary, tabulated=False):
        atoms = list(zip(symbols, positions, strict=True))
        self.mol = gto.M(atom=atoms, basis=basis, unit="bohr", spin=None)
        self.auxmol = df.make_auxmol(self.mol, auxiliary)
        bases, self.order = _converted(self.mol, tabulated)
        self.auxiliary, self.auxiliary_order = _converted(self.auxmol, tabulated)
        self.system = System(symbols, positions, bases)

    def three_center(self, omega=None):
        with self.mol.with_range_coulomb(omega), self.auxmol.with_range_coulomb(omega):
            values = df.incore.aux_e2(self.mol, self.auxmol)
        values = values[np.ix_(self.order, self.order, self.auxiliary_order)]
        # libcint is more accurate for erf than for erfc.
        return self.three_center() - values if omega else values

    def two_center(self, omega=None):
        with self.auxmol.with_range_coulomb(omega):
            values = self.auxmol.intor("int2c2e")[np.ix_(self.auxiliary_order, self.auxiliary_order)]
        return self.two_center() - values if omega else values

    def fitted(self, omega=None):
        """Every fitted integral, by the plain formula."""
        three = self.three_center(omega)
        return np.tensordot(three @ np.linalg.inv(self.two_center(omega)), three, (2, 2))

    def exact(self):
        return self.mol.intor("int2e")[np.ix_(*[self.order] * 4)]

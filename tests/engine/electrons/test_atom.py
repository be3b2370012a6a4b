"""The integrals of a lone atom, against libcint and the general method."""

import numpy as np

from aiida_liberi import Basis, Shell, System, eri
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.electrons.atom import atom_integrals
from tests.libcint import Twin


def integrals(system, convention):
    order = Convention(system, convention)
    return atom_integrals(system.bases[system.symbols[0]], order.order, order.signs)


def test_gaussians_up_to_h_have_libcints_integrals():
    shells = [[0, [900.0, 0.2], [0.05, 1]], [0, [1.0, 1]], *([l, [0.4 * l, 1]] for l in range(1, 6))]
    twin = Twin(["Ne"], [[0, 0, 0]], {"Ne": shells})
    assert np.abs(integrals(twin.system, "pyscf") - twin.mol.intor("int2e", aosym="s8")).max() < 1e-9


def test_coarse_tables_with_different_cutoffs_agree_with_the_general_method():
    meshes = [(l, np.linspace(0, cutoff, 30)) for l, cutoff in ((2, 4.0), (0, 5.0), (1, 3.3))]
    basis = Basis([Shell(l, r, r**l * np.exp(-r) * (1 - (r / r[-1]) ** 2) ** 2) for l, r in meshes])
    system = System(["C"], [[0, 0, 0]], {"C": basis})
    general = eri(system, 1e-8, packed=True, convention="abacus", workers=1)
    assert np.abs(integrals(system, "abacus") - general).max() < 1e-8

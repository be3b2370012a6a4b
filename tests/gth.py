"""PySCF's GTH pseudopotentials as tables, and `Run`s of PySCF's matrices that have them."""

import math
from functools import cache

import numpy as np
from pyscf import gto
from scipy.linalg import block_diag
from scipy.special import erf

from aiida_liberi import Pseudopotential, Run, Shell
from tests.libcint import Twin

R = np.linspace(1e-3, 6, 1500)
BASIS = {
    "H": [[0, [1.6, 0.3], [0.45, 0.7]], [0, [0.3, 1]], [1, [0.7, 1]]],
    "Si": [[0, [0.9, -0.3], [0.3, 1]], [0, [0.45, 1]], [1, [0.3, 1]], [1, [0.7, 1]], [2, [0.5, 1]]],
}


@cache
def gth(element, functional="pbe"):
    """The formulas of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998), with PySCF's numbers."""
    electrons, radius, _, factors, _, *channels = gto.basis.load_pseudo(f"gth-{functional}", element)
    x = R / radius
    polynomial = sum(factor * x ** (2 * n) for n, factor in enumerate(factors))
    local = -sum(electrons) / R * erf(x / math.sqrt(2)) + np.exp(-(x**2) / 2) * polynomial
    projectors = []
    for l, (width, count, _) in enumerate(channels):
        for i in range(count):
            power = l + 2 * i + 1.5
            values = R ** (l + 2 * i) * np.exp(-((R / width) ** 2) / 2)
            projectors.append(Shell(l, R, values * math.sqrt(2 / math.gamma(power)) / width**power))
    matrices = [matrix for _, count, matrix in channels if count]
    couplings = block_diag(*matrices) if matrices else ()
    return Pseudopotential(sum(electrons), (R, local), projectors, couplings, functional=functional)


def molecule(symbols, positions, **more):
    """PySCF's molecule and our system."""
    twin = Twin(symbols, positions, BASIS)
    mol = gto.M(atom=twin.mol.atom, basis=BASIS, pseudo="gth-pbe", unit="bohr", verbose=0, **more)
    return mol, twin.system


def run_of(system, hamiltonian, overlap, electrons, cells=None, **more):
    """The `Run` of PySCF's matrices, with the pseudopotentials."""
    known = {label: gth(label) for label in system.bases}
    return Run(system, hamiltonian, overlap, electrons, cells, "pyscf", pseudopotentials=known, **more)

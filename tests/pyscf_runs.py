"""Small PBE runs of PySCF, in tabulated Gaussians with GTH pseudopotentials, and PySCF's own hybrid for them."""

from functools import cache

import numpy as np
from pyscf import dft, gto, lib
from pyscf.dft import libxc
from pyscf.pbc import dft as periodic_dft
from pyscf.pbc import gto as periodic_gto

from aiida_liberi import Run
from tests.libcint import Twin

FRACTION, OMEGA = 0.25, 0.11
EV = 27.211386
BASIS = {
    "H": [[0, [1.6, 0.3], [0.45, 0.7]], [0, [0.3, 1]]],
    "He": [[0, [2.0, 0.4], [0.5, 0.7]], [0, [0.35, 1]]],
    "C": [[0, [1.3, -0.3], [0.35, 1]], [1, [1.3, 0.4], [0.35, 0.7]]],
}


def run_of(twin, hamiltonian, overlap, electrons, cells=None, **more):
    """A `Run` of PySCF's matrices. GTH potentials have no core correction."""
    cores = dict.fromkeys(twin.system.bases)
    return Run(twin.system, hamiltonian, overlap, electrons, cells, "pyscf", core_densities=cores, **more)


@cache
def molecule(symbols, positions, spin=0):
    """PySCF's converged PBE object for a molecule, and its `Run`."""
    twin = Twin(symbols, positions, BASIS)
    mol = gto.M(atom=twin.mol.atom, basis=BASIS, pseudo="gth-pbe", unit="bohr", spin=spin, verbose=0)
    field = (dft.UKS if spin else dft.RKS)(mol, xc="pbe").run(conv_tol=1e-11)
    moment = spin or None
    return field, run_of(twin, field.get_fock(), field.get_ovlp(), mol.nelectron, moment=moment, name="PySCF")


def hydrogen():
    """The `Run` of H₂: the cheapest that there is."""
    return molecule(("H", "H"), ((0, 0, 0), (0, 0, 1.4)))[1]


def methyl():
    """PySCF's object and the `Run` of a bent methyl radical, with two spins."""
    return molecule(("C", "H", "H", "H"), ((0, 0, 0.2), (2.05, 0, 0), (-1, 1.8, 0), (-1.1, -1.7, 0.1)), 1)


def semilocal_part(xc_code, rho, spin=0, relativity=0, deriv=1, omega=None, verbose=None):
    """PBE without a quarter of its short-range exchange, in the form of `libxc.eval_xc`."""
    whole = libxc.eval_xc("pbe", rho, spin, deriv=1)
    short = libxc.eval_xc("GGA_X_WPBEH,", rho, spin, deriv=1, omega=OMEGA)
    slopes = [a - FRACTION * b for a, b in zip(whole[1][:2], short[1][:2], strict=True)]
    return whole[0] - FRACTION * short[0], (*slopes, None, None), None, None


def hybrid_of(pbe, exchange):
    """PySCF's self-consistent hybrid, from its PBE object. `exchange(dm)` gives its screened K."""
    field = pbe.copy()
    field._numint = type(pbe._numint)()
    field.define_xc_(semilocal_part, "GGA")
    semilocal = field.get_veff
    share = FRACTION if "U" in type(pbe).__name__ else FRACTION / 2

    def get_veff(mol=None, dm=None, *_, **__):
        veff, k = semilocal(mol, dm), exchange(np.asarray(dm))
        points = len(getattr(pbe, "kpts", [0]))
        energy = veff.exc - share / 2 * np.einsum("...ij,...ji->...", dm, k).sum().real / points
        return lib.tag_array(veff - share * k, exc=energy, ecoul=veff.ecoul, vj=None, vk=None)

    field.get_veff = get_veff
    field.kernel(pbe.make_rdm1())
    assert field.converged
    return field


@cache
def crystal(kmesh=(2, 2, 2)):
    """PySCF's converged PBE object for a low-symmetry crystal of H₂, and its `Run`."""
    lattice, positions = (
        np.array([[5.2, 0, 0], [0.7, 5.0, 0], [0.3, -0.5, 4.6]]),
        [[0, 0, 0], [0.3, 0.4, 1.5]],
    )
    twin = Twin(("H", "H"), positions, BASIS, cell=lattice)
    cell = periodic_gto.M(
        atom=twin.mol.atom, a=lattice, basis=BASIS, pseudo="gth-pbe", unit="bohr", mesh=[23] * 3, verbose=0
    )
    field = periodic_dft.KRKS(cell, cell.make_kpts(kmesh), xc="pbe").run(conv_tol=1e-10)
    # H(T) and S(T) come from a mesh whose supercell holds their whole range.
    cells = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    points = cell.get_abs_kpts(cells / 5)
    hamiltonian = field.get_hcore(cell, points) + field.get_veff(cell, field.make_rdm1(), kpts_band=points)
    phases = np.exp(-2j * np.pi * cells @ cells.T / 5) / len(cells)
    matrices = (np.tensordot(phases, each, 1).real for each in (hamiltonian, field.get_ovlp(cell, points)))
    return field, run_of(twin, *matrices, cell.nelectron, cells, name="PySCF")

"""Small semilocal runs of PySCF, in tabulated Gaussians with GTH pseudopotentials, and PySCF's own hybrid for them."""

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
LATTICE = np.array([[5.2, 0, 0], [0.7, 5.0, 0], [0.3, -0.5, 4.6]])
CELLS = np.indices((5, 5, 5)).reshape(3, -1).T - 2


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
    return less_a_share(whole, short)


def semilocal_part_of_hsesol(xc_code, rho, spin=0, relativity=0, deriv=1, omega=None, verbose=None):
    """That of libxc's HSE_SOL, but with PBEsol's correlation, as Schimka and co-workers have it. libxc 7 has PBE's."""
    whole = libxc.eval_xc("pbesol", rho, spin, deriv=1)
    short = libxc.eval_xc("GGA_X_HJS_PBE_SOL,", rho, spin, deriv=1, omega=OMEGA)
    return less_a_share(whole, short)


def less_a_share(whole, short):
    slopes = [a - FRACTION * b for a, b in zip(whole[1][:2], short[1][:2], strict=True)]
    return whole[0] - FRACTION * short[0], (*slopes, None, None), None, None


def hybrid_of(pbe, exchange, rest=semilocal_part):
    """PySCF's self-consistent hybrid, from its PBE object. `exchange(dm)` gives its screened K."""
    field = pbe.copy()
    field._numint = type(pbe._numint)()
    field.define_xc_(rest, "GGA")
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
def methyl_hybrid():
    """PySCF's self-consistent HSE06 of the `methyl` radical."""
    return molecular_hybrid(methyl()[0])


def molecular_hybrid(field, rest=semilocal_part):
    """`hybrid_of` for a molecule."""
    return hybrid_of(field, lambda density: field.get_k(field.mol, density, omega=-OMEGA), rest)


def periodic_hybrid(field):
    """`hybrid_of` for a crystal, on its own k mesh."""
    overlap = field.get_ovlp()
    at_zero = np.pi / OMEGA**2 / (len(field.kpts) * field.cell.vol)  # PySCF leaves out G = 0

    def exchange(density):
        waves = field.with_df.get_jk(density, kpts=field.kpts, with_j=False, omega=-OMEGA, exxdiv=None)[1]
        return waves + at_zero * overlap @ density @ overlap

    return hybrid_of(field, exchange)


def hydrogen_cell(positions):
    """The `Twin` and PySCF's cell of some H atoms in a lattice of low symmetry."""
    twin = Twin(("H",) * len(positions), positions, BASIS, cell=LATTICE)
    options = {"basis": BASIS, "pseudo": "gth-pbe", "unit": "bohr", "mesh": [23] * 3, "verbose": 0}
    return twin, periodic_gto.M(atom=twin.mol.atom, a=LATTICE, spin=len(positions) % 2, **options)


def periodic_run(twin, field, **more):
    """The `Run` of PySCF's converged object for a crystal."""
    cell = field.cell
    # H(T) and S(T) come from a mesh whose supercell holds their whole range.
    points = cell.get_abs_kpts(CELLS / 5)
    hamiltonian = field.get_hcore(cell, points) + field.get_veff(cell, field.make_rdm1(), kpts_band=points)
    matrices = (in_cells(each, CELLS / 5) for each in (hamiltonian, field.get_ovlp(cell, points)))
    return run_of(twin, *matrices, cell.nelectron, CELLS, name="PySCF", **more)


def in_cells(matrices, points):
    """M(T) on the `CELLS`, from M(k) as (..., points, n, n) on a whole mesh."""
    phases = np.exp(-2j * np.pi * CELLS @ points.T) / len(points)
    return np.einsum("tk,...kij->...tij", phases, np.asarray(matrices)).real


@cache
def crystal(kmesh=(2, 2, 2), xc="pbe"):
    """PySCF's converged object for a low-symmetry crystal of H₂, and its `Run`, which is not told the mesh."""
    twin, cell = hydrogen_cell([[0, 0, 0], [0.3, 0.4, 1.5]])
    field = periodic_dft.KRKS(cell, cell.make_kpts(kmesh), xc=xc).run(conv_tol=1e-10)
    return field, periodic_run(twin, field, functional=xc)


@cache
def crystal_hybrid():
    """PySCF's self-consistent HSE06 of the `crystal` on 2³."""
    return periodic_hybrid(crystal()[0])

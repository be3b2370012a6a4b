"""From any functional, U or k mesh, the loop ends at PySCF's own hybrid. These tests need no third-party file."""

import warnings
from functools import cache

import numpy as np
import pytest
from pyscf import dft, gto, lib, scf
from pyscf.pbc import dft as periodic_dft
from pyscf.pbc.scf.addons import smearing_

import aiida_liberi as liberi
from aiida_liberi import InputWarning, Run
from aiida_liberi.dft.ingredients import Verdict
from aiida_liberi.stages.hybrid.fingerprint import fingerprint_of
from aiida_liberi.stages.hybrid.options import HybridOptions
from aiida_liberi.stages.hybrid.planning import completed
from tests import pyscf_runs
from tests.libcint import Twin
from tests.pyscf_runs import BASIS, CELLS, EV, crystal, crystal_hybrid, methyl, methyl_hybrid

MEV = 1e-3 / EV
U = 0.2
CARBON_P = slice(1, 4)

pytestmark = pytest.mark.filterwarnings("ignore:.*may be off.*kmesh")  # PySCF can afford only coarse meshes


def run_like(run, field, **more):
    """A molecule's run with the Hamiltonian of another of PySCF's objects."""
    more = {"core_densities": run.core_densities, "moment": 1} | more
    return Run(run.system, field.get_fock(), run.overlap(), run.electrons, None, "pyscf", **more)


@cache
def methyl_with_u():
    """PySCF's object and the run of the radical in LDA, with a U on the dual occupations of carbon's p."""
    pbe, run = methyl()
    field = dft.UKS(pbe.mol, xc="lda,pz")
    semilocal = field.get_veff
    overlap = field.get_ovlp()

    def get_veff(mol=None, dm=None, *_, **__):
        dm = np.asarray(field.make_rdm1() if dm is None else dm)
        veff = semilocal(mol, dm)
        n = (dm @ overlap + overlap @ dm)[:, CARBON_P, CARBON_P] / 2
        v = np.zeros_like(dm)
        v[:, CARBON_P, CARBON_P] = U * (np.eye(3) / 2 - n)
        energy = veff.exc + U / 2 * np.einsum("sii->", n - n @ n)
        return lib.tag_array(
            veff + (v @ overlap + overlap @ v) / 2, exc=energy, ecoul=veff.ecoul, vj=None, vk=None
        )

    field.get_veff = get_veff
    field.run(pbe.make_rdm1(), conv_tol=1e-11)
    return field, run_like(
        run, field, functional="lda", density_matrix=field.make_rdm1(), hubbard={"C": {1: U}}
    )


def level_error(ours, theirs):
    """The largest difference of a crystal's levels at the points of PySCF's mesh."""
    points = theirs.cell.get_scaled_kpts(theirs.kpts)
    return np.abs(ours.levels(points) - np.array(theirs.mo_energy)).max()


def test_a_molecule_in_lda_with_a_u_gets_pyscfs_levels_and_energy():
    field, run = methyl_with_u()
    result = liberi.hybrid(run, workers=1)
    theirs = methyl_hybrid()
    assert np.abs(field.mo_energy - methyl()[0].mo_energy).max() > 100 * MEV
    assert np.abs(result.levels() - theirs.mo_energy).max() < 5 * MEV
    assert field.e_tot + result.findings.energy_correction == pytest.approx(theirs.e_tot, abs=5e-5)


def test_one_shot_is_the_hybrids_hamiltonian_and_energy_at_the_runs_own_states():
    field, run = methyl_with_u()
    result = liberi.hybrid(run, "pbe0", self_consistent=False, workers=1)
    theirs = dft.UKS(field.mol, xc="pbe0")
    density = field.make_rdm1()
    assert np.abs(result.hamiltonian() - theirs.get_fock(dm=density)).max() < 5 * MEV
    assert field.e_tot + result.findings.energy_correction == pytest.approx(
        theirs.energy_tot(density), abs=5e-5
    )


@pytest.mark.system
def test_hsesol_is_pyscfs():
    pbe, run = methyl()
    result = liberi.hybrid(run, "hsesol", workers=1)
    theirs = pyscf_runs.molecular_hybrid(pbe, pyscf_runs.semilocal_part_of_hsesol)
    assert np.abs(result.levels() - theirs.mo_energy).max() < 5 * MEV
    assert pbe.e_tot + result.findings.energy_correction == pytest.approx(theirs.e_tot, abs=1e-4)


@pytest.mark.system
def test_a_crystal_in_lda_gets_pyscfs_bands_and_energy():
    lda, run = crystal(xc="lda,pz")
    result = liberi.hybrid(run, kmesh=(2, 2, 2), workers=1)
    assert level_error(result, crystal_hybrid()) < 5 * MEV
    assert lda.e_tot + result.findings.energy_correction == pytest.approx(crystal_hybrid().e_tot, abs=1e-4)


def coarse_run(told):
    """PySCF's object for the crystal at Γ alone, and a run that is told of its "kmesh" or its "density_matrix"."""
    field, run = crystal((1, 1, 1))
    known = {"kmesh": (1, 1, 1), "density_matrix": pyscf_runs.in_cells(field.make_rdm1(), np.zeros((1, 3)))}
    matrices = (
        pyscf_runs.in_cells(each, CELLS / 5) for each in (run.hamiltonian(CELLS / 5), run.overlap(CELLS / 5))
    )
    return field, Run(
        run.system, *matrices, 2, CELLS, "pyscf", core_densities={"H": None}, **{told: known[told]}
    )


@pytest.mark.parametrize("told", ["kmesh", pytest.param("density_matrix", marks=pytest.mark.system)])
def test_a_run_at_gamma_alone_gets_pyscfs_bands_and_energy_on_a_finer_mesh(told):
    field, run = coarse_run(told)
    result = liberi.hybrid(run, kmesh=(2, 2, 2), workers=1)
    assert level_error(result, crystal_hybrid()) < 5 * MEV
    assert field.e_tot + result.findings.energy_correction == pytest.approx(crystal_hybrid().e_tot, abs=1e-4)


@pytest.mark.system
def test_one_shot_of_a_coarse_pbe_run_has_no_response_but_its_energy_is_counted_from_the_runs_own():
    field, run = coarse_run("kmesh")
    told, untold = (
        liberi.hybrid(each, kmesh=(2, 2, 2), self_consistent=False, workers=1)
        for each in (run, crystal((1, 1, 1))[1])
    )
    assert np.abs(told.levels() - untold.levels()).max() < 1e-8
    finer = crystal()[0]
    change = told.findings.energy_correction - untold.findings.energy_correction
    assert field.e_tot + change == pytest.approx(finer.energy_tot(run.density((2, 2, 2))[0]), abs=1e-4)


@pytest.mark.system
def test_a_metal_gets_pyscfs_bands_and_free_energy():
    twin, cell = pyscf_runs.hydrogen_cell([[0, 0, 0]])
    kmesh = (3, 2, 2)
    field = smearing_(periodic_dft.KRKS(cell, cell.make_kpts(kmesh), xc="pbe"), 0.03).run(conv_tol=1e-10)
    result = liberi.hybrid(
        pyscf_runs.periodic_run(twin, field, temperature=0.03, kmesh=kmesh), kmesh=kmesh, workers=1
    )
    theirs = pyscf_runs.periodic_hybrid(field)
    assert result.gap == 0
    assert level_error(result, theirs) < 5 * MEV
    assert result.findings.energy_correction == pytest.approx(theirs.e_free - field.e_free, abs=1e-4)


@pytest.mark.system
def test_an_antiferromagnet_gets_pyscfs_bands_and_energy():
    twin, cell = pyscf_runs.hydrogen_cell([[0, 0, 0], [3.0, 2.3, 2.2]])
    kmesh = (2, 2, 2)
    field = periodic_dft.KUKS(cell, cell.make_kpts(kmesh), xc="pbe")
    field.run(np.array([[np.diag(own)] * 8 for own in ([1.0, 0, 0, 0], [0, 0, 1.0, 0])]), conv_tol=1e-10)
    result = liberi.hybrid(pyscf_runs.periodic_run(twin, field, kmesh=kmesh), kmesh=kmesh, workers=1)
    theirs = pyscf_runs.periodic_hybrid(field)
    up, down = np.einsum("skij,kji->si", theirs.make_rdm1(), theirs.get_ovlp()).real / 8
    assert (up - down)[:2].sum() > 0.5
    assert result.findings.after.moment == pytest.approx(0, abs=1e-6)
    assert level_error(result, theirs) < 5 * MEV
    assert result.findings.energy_correction == pytest.approx(theirs.e_tot - field.e_tot, abs=1e-4)


def open_radical(symbols, positions):
    """PySCF's PBE object for a molecule whose odd electron is shared by two states, and its run."""
    twin = Twin(symbols, positions, BASIS)
    mol = gto.M(atom=twin.mol.atom, basis=BASIS, pseudo="gth-pbe", unit="bohr", spin=1, verbose=0)
    field = scf.addons.smearing_(dft.UKS(mol, xc="pbe"), 1e-3, fix_spin=True).run(conv_tol=1e-11)
    assert np.isclose(field.mo_occ[0], 0.5, atol=0.01).sum() == 2
    return field, pyscf_runs.run_of(
        twin, field.get_fock(), field.get_ovlp(), mol.nelectron, moment=1, temperature=1e-3
    )


@pytest.mark.system
def test_a_half_filled_level_is_split_as_in_pyscfs_hybrid_with_whole_occupations():
    field, run = open_radical(("C", "H"), ((0, 0, 0), (0, 0, 2.1)))
    result = liberi.hybrid(run, "pbe0", symmetry=False, workers=1)
    theirs = dft.UKS(field.mol, xc="pbe0").run()
    # The empty π state lies in the nodal plane of the filled one, where a GGA's potential is singular on any grid.
    errors = np.abs(result.levels() - theirs.mo_energy)
    assert errors[theirs.mo_occ > 0].max() < 5 * MEV
    assert errors.max() < 20 * MEV
    assert field.e_free + result.findings.energy_correction == pytest.approx(theirs.e_tot, abs=1e-4)


@pytest.mark.system
def test_a_half_filled_level_that_symmetry_holds_is_said():
    run = open_radical(("H",) * 3, 1.3 * np.eye(3))[1]
    with pytest.warns(InputWarning, match="partly filled, and the run's symmetry keeps it so"):
        assert liberi.hybrid(run, grid_step=0.45, workers=1).gap == 0


@pytest.mark.system
def test_a_one_shot_conversion_warns_of_a_missing_core_unless_the_check_has():
    field, run = methyl_with_u()
    bare = run_like(run, field, functional="lda", core_densities={"H": None})
    options = {"self_consistent": False, "workers": 1}
    with pytest.warns(InputWarning, match="core density of C is not known"):
        liberi.hybrid(bare, **options)
    warned = bare.with_ingredients(verdict=Verdict(difference=None, unchecked=("the core density of C",)))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*core density")
        assert liberi.hybrid(warned, **options).findings.missing_cores == ["C"]


def test_each_ingredient_changes_the_fingerprint_of_a_checkpoint():
    field, run = methyl()
    plan = completed(run, HybridOptions())
    shells = run.system.bases["C"].shells
    changes = [
        {},
        {"functional": "lda"},
        {"density_matrix": field.make_rdm1()},
        {"kmesh": (1, 1, 1)},
        *({"hubbard": {"C": {shell: u}}} for shell in (0, 1, *shells) for u in (0.1, 0.2)),
    ]
    prints = [fingerprint_of(run_like(run, field, **change), plan) for change in changes]
    assert len(set(prints)) == len(changes)
    assert prints[0] == fingerprint_of(run_like(run, field), plan)

"""The check of a Hamiltonian, on PySCF's runs of a silyl radical and of silylene: sound ones, and each kind of trap."""

import warnings
from functools import cache

import numpy as np
import pytest
from pyscf import dft, gto, scf

import aiida_liberi as liberi
from aiida_liberi import InputError, InputWarning, Run, System
from aiida_liberi.dft.ingredients import HubbardShell
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.formats.runs.records import Evidence, PrintedLevels, Records
from aiida_liberi.stages.hybrid.checking.reading import checked
from aiida_liberi.stages.hybrid.checking.rebuilding import Rebuilder, Rebuilt
from aiida_liberi.stages.parallel.resources import Resources
from tests.gth import BASIS, gth, molecule, run_of

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning", "ignore:Function int1e_r")

SILYLENE = ("Si", "H", "H"), [[0, 0, 0], [2.1, 0.2, 1.9], [-2.0, 0, 2.1]]
USUAL = ("lda", "pbe", "pbesol", "rpbe")


def solved(field):
    field.grids.atom_grid = (40, 194)
    assert field.run(conv_tol=1e-9).converged
    return field


@cache
def plain(xc="pbe", spin=0, charge=0):
    mol = molecule(*SILYLENE, spin=spin, charge=charge)[0]
    return solved((dft.UKS if spin else dft.RKS)(mol, xc=xc))


def run_from(field, hamiltonian=None, **more):
    hamiltonian = field.get_fock() if hamiltonian is None else hamiltonian
    return run_of(molecule(*SILYLENE)[1], hamiltonian, field.get_ovlp(), field.mol.nelectron, **more)


def check(run, **records):
    return checked(run, Records(**records), Resources(workers=1))


def with_potential(matrix):
    """The converged run in a potential from outside."""
    field = dft.RKS(plain().mol, xc="pbe")
    core = field.get_hcore() + matrix
    field.get_hcore = lambda *_: core
    return solved(field)


@pytest.mark.parametrize(("spin", "charge"), [(0, 0), (1, 1)])
def test_the_rebuilt_hamiltonian_is_pyscf_s(spin, charge):
    field = plain(spin=spin, charge=charge)
    run = check(run_from(field))
    rebuilder = Rebuilder(run, Symmetry.none(run.system), 0.25, Resources(workers=1))
    rebuilt = Rebuilt(rebuilder, run.ingredients.density).hamiltonian("pbe")
    assert rebuilt.values == pytest.approx(run.hamiltonian_blocks.values, abs=1e-4)
    density = run.order.apply(run.ingredients.density.at(np.zeros(3))) * run.spin.electrons_per_level
    assert density.reshape(np.shape(field.make_rdm1())) == pytest.approx(
        np.array(field.make_rdm1()), abs=1e-3
    )


@pytest.mark.parametrize(("xc", "name"), [("lda,pz", "lda"), ("pbesol", "pbesol"), ("rpbe,pbe", "rpbe")])
def test_the_matrices_tell_the_functional(xc, name):
    run = run_from(plain(xc))
    assert check(run, functional_evidence=Evidence.NONE, functionals=USUAL).functional == name
    with pytest.warns(InputWarning, match=r"my.fdf names the functional PBE, but the Hamiltonian is that of"):
        found = check(run, functional_evidence=Evidence.INPUT, functional_place="my.fdf", functionals=USUAL)
    assert found.functional == name


def test_a_run_of_arrays_must_be_what_it_says():
    with pytest.raises(InputError, match=r"that of LDA.*and not of PBE: give functional='lda"):
        liberi.hybrid(run_from(plain("lda,pz")), workers=1)


def test_a_field_is_no_error():
    field = with_potential(np.tensordot([0.01, 0, 0.02], plain().mol.intor("int1e_r"), 1))
    assert np.abs(field.get_fock() - plain().get_fock()).max() > 0.03
    assert check(run_from(field), functionals=USUAL).ingredients.verdict.difference < 1e-3


def test_a_smooth_potential_is_kept_and_is_mentioned_unless_the_files_name_it():
    mol = plain().mol
    with mol.with_rinv_origin([4.5, 0, 4.0]):
        run = run_from(with_potential(1.0 * mol.intor("int1e_rinv")))
    with pytest.warns(InputWarning, match="holds a smooth potential"):
        check(run)
    assert check(run, external=("a gate",), functionals=USUAL).functional == "pbe"


def test_a_solvent_is_no_error():
    field = plain(spin=1, charge=1).PCM()
    solved(field)
    assert check(run_from(field), external=("a solvent",), functionals=USUAL).functional == "pbe"


def test_the_hamiltonian_of_a_hybrid_is_refused_as_one():
    with pytest.raises(InputError, match="as in the Hamiltonian of a hybrid"):
        check(run_from(plain("pbe0")), functionals=USUAL)


def test_a_run_that_stopped_at_once_is_refused_unless_its_files_say_so():
    field = plain()
    run = run_from(field, field.get_fock(dm=field.get_init_guess(key="1e")))
    with pytest.raises(
        InputError, match=r"differs by .* hartree .* between the functions .* did not converge"
    ):
        check(run)
    assert check(run, unconverged=True).ingredients.verdict.difference > 0.02


def test_a_hamiltonian_is_refused_with_the_unsettled_density_that_built_it():
    field = plain()
    guess = field.get_init_guess(key="1e")
    run = run_from(field, field.get_fock(dm=guess), density_matrix=guess)
    with pytest.raises(InputError, match=r"did not converge|excited state"):
        check(run)


def test_a_solvent_does_not_excuse_a_hybrid():
    with pytest.raises(InputError, match="as in the Hamiltonian of a hybrid"):
        check(run_from(plain("pbe0")), external=("a solvent",))


def test_what_only_an_input_objects_to_counts_only_if_the_matrices_do_not_fit():
    assert check(run_from(plain()), objections=("it is a vdW run",)).functional == "pbe"
    with pytest.raises(InputError, match="cannot be used: it is a vdW run"):
        check(run_from(plain("pbe0")), objections=("it is a vdW run",))


@cache
def excited():
    ground = solved(dft.UKS(plain().mol, xc="pbe"))
    occupations = np.array(ground.mo_occ)
    occupations[0, 2:4] = 0, 1
    field = scf.addons.mom_occ(dft.UKS(ground.mol, xc="pbe"), ground.mo_coeff, occupations)
    field.grids.atom_grid = (40, 194)
    field.kernel(field.make_rdm1(ground.mo_coeff, occupations))
    return field


def test_an_excited_state_is_refused_with_or_without_its_density():
    field = excited()
    with pytest.raises(InputError, match=r"eV above the ground state .* excited state"):
        check(run_from(field, density_matrix=field.make_rdm1()))
    with pytest.raises(InputError, match="excited state"):
        liberi.hybrid(run_from(field, density_matrix=field.make_rdm1()), workers=1)
    with pytest.raises(InputError, match="occupations were constrained"):
        check(run_from(field))


def test_a_stale_density_matrix_is_left_aside():
    run = check(run_from(plain(), density_matrix=plain("pbe0").make_rdm1()))
    density = 2 * run.order.apply(run.ingredients.density.at(np.zeros(3)))[0]
    assert density == pytest.approx(plain().make_rdm1(), abs=1e-3)  # PBE0 differs by 0.07


def test_a_shifted_spin_is_refused_or_mended():
    field = plain(spin=2)
    shifted = field.get_fock() + np.array([0, 0.1])[:, None, None] * field.get_ovlp()
    run = run_from(field, shifted, moment=2)
    with pytest.raises(InputError, match=r"down levels are shifted by 2\.72 eV"):
        check(run)
    with pytest.warns(InputWarning, match=r"shifted by 2\.72 eV for the fixed spin"):
        mended = check(run, shifted_spin=True)
    assert mended.hamiltonian() == pytest.approx(np.array(field.get_fock()), abs=1e-4)


def test_the_moment_that_fits_is_taken():
    field = plain(spin=2)
    assert check(run_from(field, moment=0), moments=(None, 2.0)).filling.moment == 2
    # No input is needed where the density matrix is stored.
    assert check(run_from(field, moment=0, density_matrix=field.make_rdm1())).filling.moment == 2


@cache
def with_u(u=0.15):
    """A converged run with the dual form of U on silicon's first p shell."""
    field = dft.RKS(plain().mol, xc="pbe")
    overlap = field.get_ovlp()
    semilocal = field.get_veff
    shell = np.zeros(len(overlap))
    shell[2:5] = 1

    def get_veff(mol=None, dm=None, *_, **__):
        dm = field.make_rdm1() if dm is None else dm
        potential = semilocal(mol, dm)
        v = u * np.outer(shell, shell) * (np.eye(len(shell)) / 2 - (dm @ overlap + overlap @ dm) / 4)
        potential[...] += (v @ overlap + overlap @ v) / 2
        return potential

    field.get_veff = get_veff
    return solved(field)


def test_the_matrices_tell_a_hubbard_term():
    term = (HubbardShell("Si", 2, 0.15),)
    assert check(run_from(with_u()), hubbards=(term,)).ingredients.hubbard == term
    assert check(run_from(plain(), hubbard={"Si": {2: 0.15}}), hubbards=((),)).ingredients.hubbard == ()
    with pytest.raises(InputError, match=r"Hubbard term \(\+U\) of about 4.1 eV on the shell \w*p\w* of Si"):
        check(run_from(with_u()))


def without_pseudopotentials(field, **more):
    system = molecule(*SILYLENE)[1]
    known = {"H": gth("H")}
    return Run(
        system, field.get_fock(), field.get_ovlp(), 6, convention="pyscf", pseudopotentials=known, **more
    )


def test_without_a_pseudopotential_one_warning_says_what_was_not_checked():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = check(without_pseudopotentials(plain()), missing={"Si": "Si.upf is not there"})
    (message,) = (str(each.message) for each in caught if each.category is InputWarning)
    for words in ("Si.upf is not there", "--basis-dir", "converged run in PBE", "core density of Si"):
        assert words in message
    assert run.ingredients.verdict.difference is None


def test_without_a_pseudopotential_the_density_and_the_eigenvalues_still_count():
    with pytest.raises(InputError, match="excited state"):
        check(without_pseudopotentials(excited(), density_matrix=excited().make_rdm1()))
    printed = PrintedLevels("my.EIG", np.zeros((1, 3)), plain().mo_energy[None, None])
    with pytest.warns(InputWarning, match="could not be rebuilt"):
        check(without_pseudopotentials(plain()), printed=printed)
    with pytest.raises(InputError, match=r"levels differ by .* eV from those in my.EIG"):
        check(without_pseudopotentials(plain("pbe0")), printed=printed)


def test_a_ghost_has_orbitals_but_no_potential():
    symbols, positions = ("Si", "H", "H", "Si"), [*SILYLENE[1], [0, 3.0, -1.5]]
    whole = molecule(symbols, positions)[1]
    system = System(symbols, positions, whole.bases, ghosts=[3])
    atoms = list(zip(("Si", "H", "H", "ghost-Si"), positions, strict=True))
    known = {"Si": "gth-pbe", "H": "gth-pbe"}
    mol = gto.M(atom=atoms, basis=BASIS | {"ghost-Si": BASIS["Si"]}, pseudo=known, unit="bohr", verbose=0)
    field = solved(dft.RKS(mol, xc="pbe"))
    assert mol.nelectron == 6
    assert (
        check(run_of(system, field.get_fock(), field.get_ovlp(), 6)).ingredients.verdict.difference < 1.5e-3
    )

"""The check of a crystal's Hamiltonian and the unfolding of a Γ-only one, on PySCF's runs of distorted silicon."""

from functools import cache

import numpy as np
import pytest
from pyscf.pbc import dft, gto

from aiida_liberi import InputError, InputWarning, Run, hybrid
from aiida_liberi.formats.runs.records import Evidence, Records
from aiida_liberi.stages.hybrid.checking.reading import checked
from aiida_liberi.stages.parallel.resources import Resources
from tests.gth import run_of
from tests.libcint import Twin

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning", "ignore:Function int1e_r")

BASIS = {"Si": [[0, [0.3, 1]], [1, [0.3, 1]]]}
LATTICE = 5.13 * (1 - np.eye(3))
POSITIONS = [[0, 0, 0], [2.5, 2.6, 2.7]]
K = np.array([[0.1, 0.2, 0.35], [0.5, 0, 0.5]])
HOME = np.zeros((1, 3), int)


@cache
def at_gamma():
    """Our system, and PySCF's converged run at Γ alone."""
    twin = Twin(("Si", "Si"), POSITIONS, BASIS, cell=LATTICE)
    cell = gto.M(
        atom=twin.mol.atom, a=LATTICE, basis=BASIS, pseudo="gth-pbe", unit="bohr", mesh=[23] * 3, verbose=0
    )
    field = dft.RKS(cell, xc="pbesol").run(conv_tol=1e-10)
    assert field.converged
    return twin.system, field


def check(run, **records):
    return checked(run, Records(**records), Resources(workers=1))


@cache
def unfolded():
    system, field = at_gamma()
    run = run_of(system, field.get_fock()[None] + 0.3 * field.get_ovlp(), field.get_ovlp()[None], 8, HOME)
    return check(run, folded=True, functional_evidence=Evidence.NONE, functionals=("lda", "pbesol"))


def test_a_folded_run_gets_its_bands_at_any_k_and_keeps_its_matrices_at_gamma():
    field = at_gamma()[1]
    run = unfolded()
    assert run.functional == "pbesol"
    assert run.overlap() == pytest.approx(field.get_ovlp(), abs=1e-12)
    assert run.hamiltonian()[0] == pytest.approx(field.get_fock() + 0.3 * field.get_ovlp(), abs=1e-10)
    expected = np.array(field.get_bands(field.cell.get_abs_kpts(K))[0]) + 0.3
    assert run.levels(K)[0] == pytest.approx(expected, abs=1e-4)


def test_a_folded_run_needs_its_pseudopotentials_and_its_own_overlap():
    system, field = at_gamma()
    matrices = field.get_fock()[None], field.get_ovlp()[None]
    with pytest.raises(InputError, match=r"Γ-only .* needs the pseudopotentials, but .* of Si is not known"):
        check(Run(system, *matrices, 8, HOME, "pyscf"), folded=True)
    with pytest.raises(InputError, match="overlap matrix differs"):
        check(run_of(system, matrices[0], 1.01 * matrices[1], 8, HOME), folded=True)


def test_the_density_of_the_run_s_own_mesh_fits_and_an_unknown_mesh_is_found():
    known = unfolded().with_ingredients(density=None, verdict=None)
    assert check(known).ingredients.verdict.difference < 2e-4
    with pytest.warns(InputWarning, match=r"k points are not known.* taken from the k mesh \[1, 1, 1\]"):
        found = check(known.with_ingredients(sampling=None)).ingredients
    assert found.density.values == pytest.approx(unfolded().ingredients.density.values, abs=1e-6)


def test_a_crystal_of_arrays_must_name_its_coarse_mesh():
    run = unfolded().with_ingredients(density=None, sampling=None, verdict=None)
    with pytest.raises(InputError, match=r"on the k mesh \[1, 1, 1\]: give its own kmesh"):
        hybrid(run, kmesh=(1, 1, 1), workers=1)


def test_the_stored_density_serves_where_the_k_points_on_record_are_another_run_s():
    run = unfolded()
    other = type(run.ingredients.sampling).of_mesh((3, 3, 3))
    with pytest.warns(InputWarning, match="Either those are another run's, or it has not converged"):
        found = check(run.with_ingredients(sampling=other, verdict=None)).ingredients
    assert found.density is run.ingredients.density
    assert found.sampling is None


def test_without_pseudopotentials_an_unknown_mesh_is_mentioned():
    run = unfolded().with_ingredients(pseudopotentials={}, density=None, sampling=None, verdict=None)
    with pytest.warns(InputWarning, match="neither its k mesh nor its density matrix is known"):
        assert check(run).ingredients.density is None


def test_the_unfolded_matrices_have_the_same_bytes_on_any_number_of_workers():
    system, field = at_gamma()
    run = run_of(system, field.get_fock()[None], field.get_ovlp()[None], 8, HOME, functional="pbesol")
    one, three = (checked(run, Records(folded=True), Resources(workers=count)) for count in (1, 3))
    assert one.hamiltonian_blocks.values.tobytes() == three.hamiltonian_blocks.values.tobytes()

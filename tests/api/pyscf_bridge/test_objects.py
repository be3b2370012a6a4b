"""The object of `to_pyscf` behaves as PySCF's own does, or says why it cannot."""

import copy
import pickle

import numpy as np
import pytest
from pyscf import dft, gto, mcscf, scf

from aiida_liberi import Basis, InputError, Shell, System, to_pyscf
from tests.libcint import Twin

POSITIONS = [[0.1, 0.2, -0.3], [0.9, 1.3, 1.5]]


@pytest.fixture(scope="module")
def twin():
    return Twin(["B", "H"], POSITIONS, {"B": [*gto.load("sto-3g", "B"), [2, [0.6, 1]]], "H": "sto-3g"})


@pytest.fixture(scope="module")
def ours(twin):
    return to_pyscf(twin.system, 1e-7, convention="pyscf", workers=1).run(conv_tol=1e-11)


@pytest.fixture(scope="module")
def theirs(twin):
    return twin.mol.RHF().run(conv_tol=1e-11)


def screened_exchange(omega):
    return lambda hf: hf.get_k(hf.mol, hf.make_rdm1(), omega=omega)


def cation(hf):
    mol = hf.mol.copy()
    mol.build(charge=1, spin=1)
    return hf.to_uhf().reset(mol).set(mo_coeff=None).kernel()


FEATURES = {
    "frozen core": lambda hf: hf.CCSD().set_frozen().run().e_tot,
    "mulliken": lambda hf: np.concatenate(hf.mulliken_pop()),
    "dipole": lambda hf: hf.dip_moment(unit="AU"),
    "analysis": lambda hf: hf.analyze(with_meta_lowdin=False)[0][1],
    "ghf": lambda hf: hf.to_ghf().run().e_tot,
    "ghf dipole": lambda hf: hf.to_ghf().dip_moment(),
    "ghf from scratch": lambda hf: hf.to_ghf().set(mo_coeff=None).kernel(),
    "uhf": lambda hf: hf.to_uhf().run().MP2().run().e_tot,
    "cation": cation,
    "second order": lambda hf: hf.newton().run().e_tot,
    "casscf": lambda hf: mcscf.CASSCF(hf, 4, 2).run().e_tot,
    "excitations": lambda hf: hf.TDA().run(nstates=2).oscillator_strength().sum(),
    "long range": screened_exchange(0.3),
    "short range": screened_exchange(-0.3),
    "a plain RHF of the molecule": lambda hf: scf.RHF(hf.mol).kernel(hf.make_rdm1()),
    "labels": lambda hf: [*hf.mol.search_ao_label("B 2p"), *hf.mol.search_ao_label("dz^2"), hf.mol.nao],
    "atoms": lambda hf: [
        *hf.mol.atom_coords().ravel(),
        *hf.mol.aoslice_by_atom().ravel(),
        hf.mol.energy_nuc(),
    ],
}


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_gives_what_it_gives_with_gaussians(ours, theirs, name):
    np.testing.assert_allclose(FEATURES[name](ours), FEATURES[name](theirs), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["int1e_r", "int1e_rr", "int1e_r2", "int1e_kin", "int1e_nuc"])
def test_one_electron_integrals_are_libcints_about_any_origin(ours, twin, name):
    with ours.mol.with_common_origin([1, -2, 0.5]), twin.mol.with_common_origin([1, -2, 0.5]):
        np.testing.assert_allclose(ours.mol.intor(name), twin.mol.intor(name), atol=2e-7, rtol=0)


@pytest.mark.parametrize("convert", [lambda hf: hf, lambda hf: hf.to_ghf(), lambda hf: hf.to_uhf()])
@pytest.mark.parametrize("duplicate", [lambda hf: pickle.loads(pickle.dumps(hf)), copy.deepcopy])
def test_a_pickled_object_goes_on_working(ours, theirs, convert, duplicate):
    back = duplicate(convert(ours))
    assert back.e_tot == ours.e_tot
    assert back.run().MP2().run().e_tot == pytest.approx(theirs.MP2().run().e_tot, abs=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda hf: hf.Gradients(), "derivative with respect to the nuclei needs PySCF's own Gaussians"),
        (lambda hf: hf.density_fit(), "density fitting needs"),
        (lambda hf: hf.to_rks("pbe"), "DFT needs"),
        (lambda hf: dft.RKS(hf.mol, xc="pbe").kernel(hf.make_rdm1()), "needs PySCF's own Gaussians"),
        (lambda hf: hf.x2c(), "X2C needs"),
        (lambda hf: hf.pop(), "unlike mulliken_pop"),
        (lambda hf: hf.mol.intor("int1e_ipovlp"), "the integral int1e_ipovlp needs"),
        (lambda hf: hf.mol.ao2mo(hf.mo_coeff), "needs PySCF's own Gaussians"),
        (lambda hf: hf.MP2().run().Gradients().kernel(), "needs PySCF's own Gaussians"),
        (lambda hf: hf.mol.set_geom_("B 0 0 0; H 0 0 1"), "one geometry"),
        (lambda hf: hf.mol.copy().set(atom="B 0 0 0; H 0 0 1").build(), "one geometry"),
        (lambda hf: hf.as_scanner()(gto.M(atom="B 0 0 0; H 0 0 1")), "one geometry"),
    ],
)
def test_what_needs_gaussians_says_so(ours, call, cause):
    with pytest.raises(InputError, match=cause):
        call(ours)


def test_a_ghost_has_no_nucleus_and_no_core():
    basis = {"Li": Basis([Shell.gaussian(0, 4.0), Shell.gaussian(0, 0.7), Shell.gaussian(0, 0.05)])}
    hf = to_pyscf(System(["Li", "Li"], POSITIONS, basis, ghosts=[1]), charge=1, workers=1).run()
    assert hf.mol.atom_charges().tolist() == [3, 0]
    assert hf.mulliken_pop()[1].sum() == pytest.approx(1)


def test_ions_of_unknown_charge_have_energies_but_no_charges():
    basis = Basis([Shell.slater(1, 0, 0.8), Shell.slater(1, 0, 2.0)], pseudo=True)
    hf = to_pyscf(System(["Mg"], [[0, 0, 0]], {"Mg": basis}), core=-np.eye(2), electrons=2, workers=1).run()
    assert hf.CCSD().run().e_tot <= hf.e_tot
    for call in (hf.mulliken_pop, hf.dip_moment, hf.CCSD().set_frozen):
        with pytest.raises(InputError, match="the charge of the ion Mg is unknown"):
            call()

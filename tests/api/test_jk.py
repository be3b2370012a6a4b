import numpy as np
import pytest
from pyscf import scf
from pyscf.grad import rhf

import aiida_liberi as liberi
from tests.libcint import SMALL, WATER, Twin


@pytest.fixture(scope="module")
def water():
    return Twin(*WATER, SMALL)


def densities(size):
    real, imaginary = np.random.default_rng(0).normal(0, 0.2, (2, size, size))
    mixed = real + 1j * imaginary
    return {
        "symmetric": real + real.T,
        "unsymmetric": real,
        "hermitian": mixed + mixed.conj().T,
        "complex": mixed,
        "several": np.array([real + real.T, 0 * real, imaginary]),
    }


@pytest.mark.parametrize("omega", [None, 0.3])
@pytest.mark.parametrize("kind", densities(1))
def test_j_and_k_match_libcint(water, kind, omega):
    density, exact = densities(water.system.size)[kind], water.integrals(omega=omega)
    coulomb, exchange = liberi.jk(water.system, density, 1e-7, omega)
    assert coulomb.dtype == density.dtype
    assert np.abs(coulomb - np.einsum("ijkl,...lk->...ij", exact, density)).max() < 1e-7
    assert np.abs(exchange - np.einsum("ijkl,...jk->...il", exact, density)).max() < 1e-7


@pytest.mark.parametrize("kind", ["complex", "several"])
def test_exchange_alone_matches_libcint(water, kind):
    density = densities(water.system.size)[kind]
    exact = np.einsum("ijkl,...jk->...il", water.integrals(omega=0.3), density)
    assert np.abs(liberi.exchange(water.system, density, 1e-7, 0.3) - exact).max() < 1e-7


@pytest.mark.parametrize(("kind", "omega"), [("symmetric", None), ("unsymmetric", None), ("hermitian", 0.3)])
def test_gradients_match_libcint_and_sum_to_zero(water, kind, omega):
    density = densities(water.system.size)[kind]
    ours = np.array(liberi.jk_gradient(water.system, density, 1e-7, omega))
    assert np.abs(ours - water.gradients(density, omega)).max() < 1e-7
    assert np.abs(ours.sum(axis=1)).max() < 1e-13


def test_each_of_several_densities_has_its_own_gradient(water):
    several = densities(water.system.size)["several"]
    ours = np.array(liberi.jk_gradient(water.system, several, 1e-7))
    assert np.abs(ours.swapaxes(0, 1) - [water.gradients(density) for density in several]).max() < 1e-7


def test_all_electron_hartree_fock_terms_match_pyscf():
    twin = Twin(*WATER, "6-31g")
    density = scf.RHF(twin.mol).run(verbose=0).make_rdm1()
    ours = liberi.jk(twin.system, density, convention="pyscf")
    assert np.abs(np.subtract(ours, scf.hf.get_jk(twin.mol, density))).max() < 1e-6
    by_function = 2 * np.einsum("axij,ij->aix", rhf.get_jk(twin.mol, density), density)
    exact = np.add.reduceat(by_function, twin.system.offsets[:-1], axis=1)
    assert np.abs(liberi.jk_gradient(twin.system, density, convention="pyscf") - exact).max() < 1e-6


def test_a_local_density_screens_out_blocks():
    twin = Twin(["H"] * 8, np.outer(np.arange(8), [0.3, 0, 2.2]), SMALL)
    density, screened, full = np.zeros((32, 32)), {}, {}
    density[:4, :4] = 1
    exchange = liberi.jk(twin.system, density, report=screened)[1]
    liberi.jk(twin.system, density, settings={"density_screening": False}, report=full)
    assert screened["blocks"] < full["blocks"] / 2
    assert np.abs(exchange - np.einsum("ijkl,jk->il", twin.integrals(), density)).max() < 1e-6


@pytest.mark.parametrize("function", [liberi.jk, liberi.jk_gradient])
@pytest.mark.parametrize(
    ("density", "cause"),
    [
        (np.eye(17), r"needs \(18, 18\)"),
        (np.full((18, 18), np.nan), "NaN"),
        ([[1, 2], [3]], "array of numbers"),
        ("dm", "numbers"),
    ],
)
def test_a_bad_density_is_refused(water, function, density, cause):
    with pytest.raises(liberi.InputError, match=cause):
        function(water.system, density)


def test_forces_refuse_a_density_whose_energy_is_complex(water):
    with pytest.raises(liberi.InputError, match="Hermitian"):
        liberi.jk_gradient(water.system, densities(18)["complex"])


@pytest.mark.parametrize(
    "molecule", [(*WATER, SMALL), (*WATER, "cc-pvdz"), (["N", "N"], [[0, 0, 0], [0, 0, 0.6]], "6-31g")]
)
def test_one_electron_matrices_match_libcint(molecule):
    twin = Twin(*molecule)
    for ours, name in zip(liberi.one_electron(twin.system, 1e-7), ("ovlp", "kin", "nuc"), strict=True):
        assert np.abs(ours - twin.integrals(f"int1e_{name}")).max() < 1e-7

"""sisl reads the .TSHS files that we write, and finds the same matrices and bands."""

import numpy as np
import pytest
from scipy.linalg import eigvalsh

from aiida_liberi import InputError
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.formats.export.tshs import write_tshs
from aiida_liberi.formats.runs import load_run
from tests.blocks import summed
from tests.formats.runs import writers
from tests.formats.samples import BOHR

HARTREE = 27.211386  # eV
SIZES = np.full(2, writers.SIZE)


@pytest.mark.parametrize(
    ("shape", "spins"), [("molecule", 1), ("molecule", 2), ("chain", 1), ("sheet", 2), ("solid", 1)]
)
def test_sisl_finds_the_corrected_bands(tmp_path, shape, spins):
    sisl = pytest.importorskip("sisl")
    model = writers.model(shape, spins)
    run = load_run(writers.siesta(tmp_path, model)).run
    # The correction reaches further than H: 0.01 cos(2π k·T) on the diagonal.
    far = 4 * np.array(run.system.pbc)
    halves = np.tile(0.005 * np.eye(16), (spins, 1, 1, 1))
    correction = summed(*(Blocks.of_dense(SIZES, cell[None], halves) for cell in (far, -far)))
    write_tshs(run, tmp_path / "hybrid.TSHS", correction, fermi=-0.25)
    read = sisl.get_sile(tmp_path / "hybrid.TSHS").read_hamiltonian()
    k = np.array([0.1, 0.23, -0.37]) * run.system.pbc
    overlap, *hamiltonians = model.at("siesta", k)
    np.testing.assert_allclose(read.Sk(k, format="array", gauge="lattice"), overlap, atol=1e-8)
    for spin, hamiltonian in enumerate(hamiltonians):
        levels = eigvalsh(hamiltonian + 0.01 * np.cos(2 * np.pi * k @ far) * np.eye(16), overlap)
        found = read.eigh(k, **({"spin": spin} if spins == 2 else {}))
        np.testing.assert_allclose(found, (levels + 0.25) * HARTREE, rtol=1e-6, atol=1e-5)
    periodic = list(run.system.pbc)
    np.testing.assert_allclose(read.geometry.xyz, model.positions * BOHR, rtol=1e-6)
    np.testing.assert_allclose(read.geometry.cell[periodic], model.cell[periodic] * BOHR, rtol=1e-6)
    assert abs(np.linalg.det(read.geometry.cell)) > 1


def test_a_correction_of_the_wrong_shape_writes_nothing(tmp_path):
    run = load_run(writers.siesta(tmp_path, writers.model("chain"))).run
    with pytest.raises(InputError, match="has 2 spins, but this run needs 1"):
        write_tshs(run, tmp_path / "out.TSHS", Blocks.zeros(run.overlap_blocks.pattern, 2))
    other_atoms = Blocks.of_dense(np.array([7, 9]), np.zeros((1, 3), int), np.ones((1, 1, 16, 16)))
    with pytest.raises(InputError, match="other atoms or orbitals"):
        write_tshs(run, tmp_path / "out.TSHS", other_atoms)
    assert not (tmp_path / "out.TSHS").exists()


@pytest.mark.parametrize("code", ["openmx", "abacus"])
def test_the_correction_is_written_in_the_order_of_the_run(tmp_path, code):
    sisl = pytest.importorskip("sisl")
    model = writers.model("sheet")
    run = load_run(getattr(writers, code)(tmp_path, model)).run
    write_tshs(run, tmp_path / "hybrid.TSHS", run.overlap_blocks.scaled(0.1))
    read = sisl.get_sile(tmp_path / "hybrid.TSHS").read_hamiltonian()
    k = [0.1, 0.23, 0]
    overlap, hamiltonian = model.at(code, k)
    found = read.Hk(k, format="array", gauge="lattice") / HARTREE
    np.testing.assert_allclose(found, hamiltonian + 0.1 * overlap, atol=1e-6)

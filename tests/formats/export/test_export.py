"""Every export, read back and compared with libcint."""

import numpy as np
import pytest
from pyscf import ao2mo
from pyscf.tools import fcidump

from aiida_liberi import AccuracyWarning, InputError
from aiida_liberi.engine.electrons.hamiltonian import Hamiltonian
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.export.fcidump import warn_of_gain
from aiida_liberi.formats.export.integrals import export_derivatives, export_integrals, output_format
from aiida_liberi.formats.export.matrices import export_arrays
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import WATER, Twin

BASIS = {"O": [[0, [1.0, 1]], [1, [0.8, 1]]], "H": [[0, [0.5, 1]]]}
# ABACUS's p functions are z, -x, -y, where libcint's are x, y, z.
TO_ABACUS = np.eye(6)[[0, 3, 1, 2, 4, 5]] * np.array([1, 1, -1, -1, 1, 1])[:, None]
TOLERANCE = 1e-6


def store(path, system, derivatives=False, omega=None):
    settings, resources = Settings(tolerance=TOLERANCE, omega=omega), Resources(workers=1)
    write_integrals(path, overlaps_of(system, settings, resources), settings, resources, derivatives)
    return IntegralsFile(path)


def rotated(array, matrix=TO_ABACUS):
    return np.einsum("...ijkl,ai,bj,ck,dl->...abcd", array, *[matrix] * 4, optimize=True)


@pytest.fixture(scope="module")
def twin():
    return Twin(*WATER, BASIS)


@pytest.fixture(scope="module")
def stored(twin, tmp_path_factory):
    with store(tmp_path_factory.mktemp("stored") / "water.h5", twin.system, derivatives=True) as file:
        yield file


def test_npy_is_full_or_packed(twin, stored, tmp_path):
    export_integrals(stored, tmp_path / "full.npy", convention="abacus")
    export_integrals(stored, tmp_path / "packed", "npy", "pyscf", packed=True)
    assert np.abs(np.load(tmp_path / "full.npy") - rotated(twin.mol.intor("int2e"))).max() < TOLERANCE
    assert np.abs(np.load(tmp_path / "packed") - twin.mol.intor("int2e", aosym="s8")).max() < TOLERANCE


def test_hdf5_is_copied_from_an_open_file(twin, stored, tmp_path):
    export_integrals(stored, tmp_path / "first.h5")
    with open(tmp_path / "first.h5", "rb") as handle, IntegralsFile(handle) as first:
        export_integrals(first, tmp_path / "second.hdf5")
    with IntegralsFile(tmp_path / "second.hdf5") as second:
        assert np.abs(second.array() - twin.integrals()).max() < TOLERANCE


@pytest.mark.parametrize("threshold", [None, 0.01])
def test_the_text_list_has_each_large_integral_once(twin, stored, tmp_path, threshold):
    export_integrals(stored, tmp_path / "eri.txt", convention="abacus", threshold=threshold)
    exact, table = rotated(twin.mol.intor("int2e")), np.loadtxt(tmp_path / "eri.txt")
    indices = [tuple(row) for row in table[:, :4].astype(int).tolist()]
    large = np.argwhere(np.abs(exact) > (threshold or 1e-8) + TOLERANCE).tolist()
    canonical = {(i, j, k, l) for i, j, k, l in large if i >= j and k >= l and (i, j) >= (k, l)}
    assert canonical <= set(indices)
    assert len(indices) == len(set(indices)) <= 21 * 22 / 2
    assert np.abs(table[:, 4]).min() > (threshold or 1e-8)
    assert np.abs(exact[tuple(np.transpose(indices))] - table[:, 4]).max() < TOLERANCE
    assert "# function 2 = 0 O p1 -x\n" in (tmp_path / "eri.txt").read_text()


def test_a_crystals_list_gives_the_cells_of_three_functions(tmp_path):
    vector, basis = np.array([0.5, 0, 6.0]), {"He": [[0, [1.0, 1]]]}
    with store(tmp_path / "chain.h5", Twin(["He"], [[0, 0, 0]], basis, [vector]).system, omega=0.4) as chain:
        export_integrals(chain, tmp_path / "chain.txt")
        with pytest.raises(InputError, match="do not fit one array"):
            export_integrals(chain, tmp_path / "chain.npy")
    table = np.loadtxt(tmp_path / "chain.txt")
    exact = Twin(["He"] * 7, np.outer(range(-3, 4), vector), basis).integrals(omega=0.4)[3]
    assert table.shape[1] == 14
    assert table[:, 4:13].any()
    assert np.abs(exact[tuple(table[:, 4:13:3].T.astype(int) + 3)] - table[:, 13]).max() < TOLERANCE


def test_derivatives_go_out_as_an_array_or_a_list(twin, stored, tmp_path):
    exact = -rotated(twin.mol.intor("int2e_ip1"))
    export_derivatives(stored, tmp_path / "slopes.npy", convention="abacus")
    assert np.abs(np.load(tmp_path / "slopes.npy") - exact).max() < 10 * TOLERANCE
    export_derivatives(stored, tmp_path / "slopes.txt", convention="abacus")
    table = np.loadtxt(tmp_path / "slopes.txt")
    i, j, k, l = table[:, :4].T.astype(int)
    centres = [exact[:, i, j, k, l], exact[:, j, i, k, l], exact[:, k, l, i, j], exact[:, l, k, i, j]]
    assert len(table) > 150
    assert np.abs(np.concatenate(centres).T - table[:, 4:]).max() < 10 * TOLERANCE


@pytest.mark.parametrize("given", [False, True])
def test_fcidump_is_in_lowdin_or_given_orbitals(twin, stored, tmp_path, given):
    overlap, core = twin.mol.intor("int1e_ovlp"), twin.mol.intor("int1e_kin")
    values, vectors = np.linalg.eigh(overlap)
    orbitals = (vectors / values**0.5)[:, 2:] if given else vectors / values**0.5 @ vectors.T
    own = Hamiltonian(overlap, core, constant=1.25, electrons=3, spin=1)
    export_integrals(
        stored,
        tmp_path / "FCIDUMP",
        convention="pyscf",
        hamiltonian=own,
        orbitals=orbitals if given else None,
    )
    read = fcidump.read(tmp_path / "FCIDUMP", verbose=False)
    assert [read[key] for key in ("NORB", "NELEC", "MS2", "ECORE")] == [4 if given else 6, 3, 1, 1.25]
    np.testing.assert_allclose(read["H1"], orbitals.T @ core @ orbitals, atol=1e-12)
    exact = rotated(twin.mol.intor("int2e"), orbitals.T)
    assert np.abs(ao2mo.restore(1, read["H2"], read["NORB"]) - exact).max() < 1e-5


def test_orbitals_that_enlarge_errors_get_a_warning():
    with pytest.warns(AccuracyWarning, match=r"errors of 1e-06 by 1e\+08"):
        warn_of_gain(100 * np.eye(2), 1e-6)


def test_matrices_go_out_in_the_convention_and_forces_as_they_are(twin, tmp_path):
    arrays = {"J": twin.integrals("int1e_kin"), "dJ": np.arange(9.0).reshape(3, 3)}
    export_arrays(twin.system, arrays, tmp_path / "jk.npz", "abacus")
    with np.load(tmp_path / "jk.npz") as read:
        np.testing.assert_allclose(read["J"], TO_ABACUS @ twin.mol.intor("int1e_kin") @ TO_ABACUS.T)
        assert (read["dJ"] == arrays["dJ"]).all()
        assert read["labels"][1] == "0 O p1 z"
    with pytest.raises(InputError, match=r"must end in \.npz"):
        export_arrays(twin.system, arrays, tmp_path / "jk.npy")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("eri.xlsx", {}, "the suffix names no format"),
        ("eri.npy", {"format": "mat"}, "the format must be one of"),
        ("eri.h5", {"convention": "openmx"}, "always in the standard convention"),
        ("eri.txt", {"packed": True}, "can be packed"),
        ("eri.txt", {"threshold": -1}, "0 or more"),
        ("eri.npy", {"threshold": 1}, "for the text list"),
        ("eri.fcidump", {}, "needs the one-electron part"),
        (
            "eri.fcidump",
            {"hamiltonian": Hamiltonian(np.ones((6, 6)), np.eye(6), 0, 2, 0)},
            "linearly dependent",
        ),
        (
            "eri.fcidump",
            {"hamiltonian": Hamiltonian(np.eye(6), np.eye(6), 0, 2, 0), "orbitals": np.ones((6, 2))},
            "not orthonormal",
        ),
    ],
)
def test_a_refused_export_leaves_the_old_file(stored, tmp_path, name, options, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(InputError, match=message):
        export_integrals(stored, tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_name_tells_the_format():
    names = {"a.NPY": "npy", "a.b.hdf5": "h5", "dir/FCIDUMP": "fcidump", "FCIDUMP.h2o": "fcidump"}
    assert {name: output_format(name) for name in names} == names

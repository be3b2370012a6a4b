import io

import h5py
import numpy as np
import pytest

from aiida_liberi import Basis, InputError, Shell, System
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import CorruptFileError
from aiida_liberi.formats.hdf5 import arrays, inputs
from aiida_liberi.formats.hdf5.arrays import write_arrays
from aiida_liberi.formats.hdf5.container import reading
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.formats.hdf5.overlaps import read_overlaps, read_pair, write_overlaps
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from tests.libcint import SMALL, WATER, Twin


@pytest.fixture(scope="module")
def water():
    return Twin(*WATER, SMALL)


@pytest.fixture(scope="module")
def folder(water, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    write_overlaps(folder / "overlaps.h5", overlaps_of(water.system, Settings(), Resources()))
    write_integrals(folder / "integrals.h5", read_overlaps(folder / "overlaps.h5"), Settings(), Resources())
    return folder


def test_a_system_comes_back_whole():
    basis = Basis([Shell.gaussian(1, [2.0, 0.5], [1, 1]), Shell.slater(1, 0, 1.0)], "é <b>", "O", pseudo=True)
    system = System(
        ["a/b", "a/b"], np.eye(3)[:2], {"a/b": basis}, cell=4 * np.eye(3), pbc=[1, 0, 1], ghosts=[1]
    )
    write_arrays(buffer := io.BytesIO(), "jk", {}, {}, system)
    back = inputs.read_stored_system(buffer)
    assert (back.symbols, back.elements, back.pbc, back.ghosts) == (("a/b",) * 2, ("O",) * 2, (1, 0, 1), (1,))
    assert (back.positions == system.positions).all()
    assert (back.cell == system.cell).all()
    stored = back.bases["a/b"]
    assert (stored.name, stored.pseudo, stored.digest) == ("é <b>", True, basis.digest)
    assert (stored.shells[0].primitives == basis.shells[0].primitives).all()
    assert stored.shells[1].primitives is None


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_may_be_open_in_h5py_before_and_after_we_open_it(tmp_path, mode):
    path = tmp_path / "jk.h5"
    write_arrays(path, "jk", {"J": np.eye(2)}, {})
    with h5py.File(path, mode) as theirs:
        assert (arrays.read_array(path, "J") == np.eye(2)).all()
        assert theirs["arrays/J"][1, 1] == 1
    with reading(path, "jk") as ours, h5py.File(path, mode) as theirs:
        assert ours["arrays/J"][0, 0] == theirs["arrays/J"][0, 0] == 1


def test_the_bytes_of_overlaps_do_not_depend_on_the_workers(water, folder, tmp_path):
    write_overlaps(tmp_path / "f.h5", overlaps_of(water.system, Settings(), Resources(workers=1)))
    assert (tmp_path / "f.h5").read_bytes() == (folder / "overlaps.h5").read_bytes()


def test_one_pair_is_read_alone(folder):
    # The first product on oxygen is a normalised s function squared.
    assert np.sqrt(4 * np.pi) * read_pair(folder / "overlaps.h5", 0).parts[0].moments[0, 0] == pytest.approx(
        1
    )


def test_stored_integrals_match_libcint_however_they_are_read(water, folder):
    exact = water.integrals()
    with IntegralsFile(folder / "integrals.h5") as file:
        assert np.abs(file.array() - exact).max() < 1e-6
        assert file.block(1, 0, 2, 1) == pytest.approx(exact[10:14, :10, 14:, 10:14], abs=1e-6)
        for index in np.random.default_rng(0).integers(0, 18, (50, 4)):
            assert file.value(*index) == pytest.approx(exact[tuple(index)], abs=1e-6)
        largest = file.largest(300)
        with pytest.raises(InputError, match="from 0 to 17"):
            file.value(0, 0, 0, 18)
        with pytest.raises(InputError, match="without derivatives"):
            file.gradient_block(0, 0, 0, 0)
    expected = np.sort(np.abs(water.mol.intor("int2e", aosym="s8")))[:-301:-1]
    assert [abs(value) for value, _, _ in largest] == pytest.approx(expected, abs=1e-6)
    assert all(abs(exact[index] - value) < 1e-6 for value, index, _ in largest)


def read_everything(name, source):
    if name == "overlaps.h5":
        overlaps = read_overlaps(source)
        return [overlaps.system.positions, *(part.values for own in overlaps.densities for part in own.parts)]
    with IntegralsFile(source) as file:
        file.verify()
        return [file.array(), np.array([value for value, _, _ in file.largest(20)])]


@pytest.mark.parametrize("name", ["overlaps.h5", "integrals.h5"])
def test_a_cut_off_or_damaged_file_never_gives_other_numbers(folder, name):
    whole, refused = (folder / name).read_bytes(), 0
    expected = read_everything(name, io.BytesIO(whole))
    with pytest.raises(CorruptFileError, match="cut off"):
        read_everything(name, io.BytesIO(whole[: len(whole) // 2]))
    for place in np.random.default_rng(0).integers(0, len(whole), 30):
        damaged = bytearray(whole)
        damaged[place] ^= 0x10
        try:
            found = read_everything(name, io.BytesIO(damaged))
        except CorruptFileError:
            refused += 1
        else:
            assert all((a == b).all() for a, b in zip(found, expected, strict=True))
    assert refused > 20


def test_a_file_of_another_kind_or_a_later_version_is_refused(folder, tmp_path):
    with pytest.raises(CorruptFileError, match="holds overlaps, not integrals"):
        IntegralsFile(folder / "overlaps.h5")
    with pytest.raises(InputError, match="No such file"):
        read_overlaps(tmp_path / "none.h5")
    arrays.write_arrays(tmp_path / "f.h5", "density", {"D": np.eye(3)}, {})
    assert arrays.read_array(tmp_path / "f.h5", "D", 1).tolist() == [0, 1, 0]
    with h5py.File(tmp_path / "f.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(CorruptFileError, match=r"version 99.*upgrade"):
        arrays.read_array(tmp_path / "f.h5", "D")

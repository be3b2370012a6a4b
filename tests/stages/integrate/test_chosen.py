import numpy as np
import pytest

import aiida_liberi as liberi
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.export.integrals import export_integrals
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources

ONE = Resources(workers=1)
BASES = {
    "A": liberi.Basis([liberi.Shell.gaussian(0, 1.2), liberi.Shell.gaussian(1, 1.0)]),
    "B": liberi.Basis([liberi.Shell.gaussian(0, 0.9)]),
}
MOLECULE = liberi.System(["B", "A", "B", "B"], [[0, 0, 0], [0.3, 0.2, 1.4], [1.5, 0, 2], [0, 60, 0]], BASES)
CHAIN = liberi.System(["A", "B"], [[0, 0, 0], [0.3, 0.2, 1.4]], BASES, cell=[[0, 0, 3.0]])


def written(path, system, blocks=None, omega=None, derivatives=False):
    settings = Settings(omega=omega)
    write_integrals(path, overlaps_of(system, settings, ONE), settings, ONE, derivatives, blocks)
    return IntegralsFile(path)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    with written(tmp_path_factory.mktemp("whole") / "whole.h5", MOLECULE) as file:
        yield file


@pytest.fixture(scope="module")
def partial(tmp_path_factory):
    blocks = [[0, 1, 2, 1], [1, 2, 1, 0], [2, 2, 3, 3], [0, 3, 1, 1]]
    with written(tmp_path_factory.mktemp("partial") / "partial.h5", MOLECULE, blocks) as file:
        yield file


def test_only_the_chosen_blocks_are_computed_and_each_once(partial, whole):
    assert (partial.is_partial, whole.is_partial) == (True, False)
    assert partial.report["blocks"] == 2
    for atoms in [(0, 1, 2, 1), (1, 0, 1, 2), (2, 1, 1, 0)]:
        np.testing.assert_allclose(partial.block(*atoms), whole.block(*atoms), atol=1e-14)
    distance = np.linalg.norm(MOLECULE.positions[2] - MOLECULE.positions[3])
    assert partial.block(3, 3, 2, 2).item() == pytest.approx(1 / distance, abs=1e-7)


def test_a_chosen_block_may_be_zero_but_one_that_was_not_chosen_is_refused(partial):
    assert not partial.block(1, 1, 3, 0).any()
    with pytest.raises(liberi.InputError, match=r"partial set.*\[0, 0, 0, 0\] was not computed"):
        partial.value(0, 0, 0, 0)


def test_a_partial_set_does_not_pose_as_a_whole_one(partial, tmp_path):
    exports = [lambda name=name: export_integrals(partial, tmp_path / name) for name in ("a.npy", "a.txt")]
    for use in [partial.array, lambda: partial.largest(1), lambda: list(partial.blocks()), *exports]:
        with pytest.raises(liberi.InputError, match="partial set"):
            use()
    assert not list(tmp_path.iterdir())


def test_a_whole_run_does_not_resume_a_partial_file(tmp_path):
    atom = liberi.System(["B"], [[0, 0, 0]], BASES)
    written(tmp_path / "a.h5", atom, [[0, 0, 0, 0]]).close()
    with written(tmp_path / "a.h5", atom) as file:
        assert not file.is_partial


def test_telling_and_chosen_blocks_of_a_crystal_are_those_of_the_whole_set(tmp_path):
    row = [1, 0, 1, 0, 1, 0, 0, -1, 0, 0, 0, 0, 0]
    with written(tmp_path / "whole.h5", CHAIN, omega=0.8) as whole:
        for name, blocks in (("telling", "telling"), ("chosen", [row])):
            with written(tmp_path / f"{name}.h5", CHAIN, blocks, omega=0.8) as file:
                assert 0 < file.report["blocks"] < whole.report["blocks"] / 2
                assert file.chosen[:, 4:].any()
                for own in file.chosen:
                    place = (*own[:4], own[4:].reshape(3, 3))
                    np.testing.assert_allclose(file.block(*place), whole.block(*place), atol=1e-14)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([], "one or more rows"),
        ("some", "one or more rows"),
        ([[0, 1, 2]], "not four atom indices"),
        ([[0, 1, 2, 1.5]], "not four atom indices"),
        ([[0, 1, 2, 4]], "from 0 to 3"),
        ([[0, 1, 2, -1]], "from 0 to 3"),
        ([[0] * 12 + [1]], "not periodic"),
    ],
)
def test_bad_blocks_are_named(tmp_path, blocks, message):
    with pytest.raises(liberi.InputError, match=message):
        written(tmp_path / "a.h5", MOLECULE, blocks)

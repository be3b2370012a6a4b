"""A run's overlap is checked against ours, and a mismatch is traced to its cause."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_liberi import Basis, InputError, Run, Shell, System, read_run
from aiida_liberi.stages.hybrid.checking.reading import check_unless_read
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.run_check import check_run
from tests.formats.runs import writers
from tests.formats.samples import SHELLS, save

SHEET = writers.model("sheet")
SHELL_LIST = [Shell.gaussian(l, alpha) for l, alpha in SHELLS]


def checked(shells=SHELL_LIST, positions=SHEET.positions, convention="siesta", sign=1, name="custom"):
    """Check the closed-form matrices in SIESTA's order, as a run that claims these things about them."""
    bases = {"O": Basis(SHELL_LIST), "Ob": Basis(shells, name)}
    system = System(["O", "Ob"], positions, bases, cell=SHEET.cell[:2])
    found = SHEET.matrices("siesta")
    overlap, hamiltonian = np.swapaxes(list(found.values()), 0, 1)
    run = Run(system, hamiltonian, overlap, 12, sign * np.array(list(found)), convention)
    return check_run(run, Resources(workers=1))


def test_a_sound_run_passes_with_its_small_difference():
    assert checked() < 1e-5
    assert 1e-4 < checked(positions=SHEET.positions + np.outer([0, 1], [0, 1e-3, 0])) < 1e-3


@pytest.mark.parametrize("name", ["scfout 3", "HSX 0", "TSHS", "new CSR"])
@pytest.mark.parametrize("shape", ["solid", "wrapped"])
def test_each_code_s_order_and_sign_of_t_agree_with_ours(tmp_path, name, shape):
    assert read_run(writers.write(name, tmp_path, writers.model(shape))).system.periodic == (shape == "solid")


def test_a_run_that_was_read_is_not_checked_again(tmp_path):
    run = read_run(writers.openmx(tmp_path, SHEET))
    tasks = []
    resources = Resources(workers=1, progress=lambda done, _: tasks.append(done))
    check_unless_read(run, resources)
    assert not tasks
    check_unless_read(run.with_ingredients(verdict=None), resources)
    assert tasks


def test_read_run_notices_an_edited_structure(tmp_path):
    writers.abacus(tmp_path, SHEET)
    save(tmp_path, "STRU", writers.stru(replace(SHEET, positions=SHEET.positions * 1.02)))
    with pytest.raises(InputError, match=r"overlap matrix differs .* the geometry is not"):
        read_run(tmp_path)


FLIPPED = Shell(0, SHELL_LIST[0].r, -SHELL_LIST[0].f)
OTHER_P = [*SHELL_LIST[:3], Shell.gaussian(1, 0.45)]


@pytest.mark.parametrize(
    ("claim", "cause"),
    [
        ({"convention": "openmx"}, "in the order of convention='siesta', not 'openmx'"),
        ({"sign": -1}, "translations have the opposite sign"),
        ({"shells": [FLIPPED, *SHELL_LIST[1:]]}, "only signs differ"),
        ({"positions": SHEET.positions + np.outer([0, 1], SHEET.cell[0])}, "atoms are in other cells"),
        ({"positions": SHEET.positions * 1.01}, "the geometry is not the one"),
        (
            {"shells": OTHER_P, "name": "Ob.ion"},
            r"shells p1, p2 differ, so the orbital file .* \(Ob: Ob\.ion\)",
        ),
        ({"shells": OTHER_P, "name": "gpaw:dzp"}, "PAW orbitals"),
    ],
    ids=range(7),
)
def test_a_mismatch_is_traced_to_its_cause(claim, cause):
    with pytest.raises(InputError, match=cause):
        checked(**claim)


def test_a_coarse_openmx_table_is_judged_by_openmx_s_own_interpolation():
    from scipy.integrate import quad
    from scipy.interpolate import CubicHermiteSpline

    r = np.linspace(0, 6, 11)
    shell = Shell(0, r, 2.5 * np.exp(-(r**2)))
    pieces = CubicHermiteSpline(r, shell.f, np.gradient(shell.f, r))
    norm = quad(lambda x: (pieces(x) * x) ** 2, 0, 6, points=r[1:-1])[0]
    system = System(["H"], [[0, 0, 0]], {"H": Basis([shell])})
    assert check_run(Run(system, [[-1]], [[norm]], 1, convention="openmx"), Resources(workers=1)) < 5e-4
    with pytest.raises(InputError, match="shells s1 differ"):
        check_run(Run(system, [[-1]], [[norm]], 1), Resources(workers=1))

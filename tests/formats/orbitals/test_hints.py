"""Warnings and refusals name the mistake that was made, and advise only what can work."""

import numpy as np
import pytest

from aiida_liberi import InputError, InputWarning, load_basis
from tests.formats.samples import BOHR, ORBITALS, gaussian, rows, save

pytestmark = pytest.mark.filterwarnings("error::aiida_liberi.errors.InputWarning")
R = np.linspace(1e-6, 8, 201)
SPELLED = {"f": "f", "rf": "r·f", "f/r^l": r"f/r\^l"}


def values(holds, l):
    return gaussian(l, 0.4, R) * R ** {"f": 0, "rf": 1, "f/r^l": -l}[holds]


@pytest.mark.parametrize("l", [1, 2])
@pytest.mark.parametrize(("true", "said"), [(a, b) for a in SPELLED for b in SPELLED if a != b])
def test_the_hint_names_what_a_table_holds_and_what_it_was_said_to_hold(tmp_path, l, true, said):
    path = save(tmp_path, "table", rows(R[1:], values(true, l)[1:]))
    with pytest.warns(InputWarning, match=f"probably {SPELLED[true]}, not {SPELLED[said]}$"):
        load_basis(path, l=l, holds=said)


@pytest.mark.parametrize("holds", SPELLED)
def test_a_mesh_in_angstrom_is_recognised_whatever_the_table_holds(tmp_path, holds):
    with pytest.warns(InputWarning, match="r is probably in ångström"):
        load_basis(save(tmp_path, "table", rows(R * BOHR, values(holds, 1))), l=1, holds=holds)


def pao_with_norms(*norms):
    x = np.linspace(-4, 2.2, 81)
    table = rows(x, np.exp(x), *(np.sqrt(norm) * gaussian(0, 0.7, np.exp(x)) for norm in norms))
    head = f"AtomSpecies 42\ngrid.num.output 81\nPAO.Lmax 0\nPAO.Mul {len(norms)}\n"
    return f"{head}<pseudo.atomic.orbitals.L=0\n{table}pseudo.atomic.orbitals.L=0>\n"


def test_openmxs_norms_may_be_off_by_a_few_percent_and_are_never_to_be_normalised(tmp_path):
    basis = load_basis(save(tmp_path, "Mo9.0.pao", pao_with_norms(0.975, 1.025, 1.06)))
    assert [shell.norm for shell in basis] == pytest.approx([0.975, 1.025, 1.06], abs=1e-4)
    with pytest.warns(InputWarning, match="s1 has 1.5: .*used as stored, as OpenMX would use them$"):
        load_basis(save(tmp_path, "Mo9.0.pao", pao_with_norms(1.5)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("shells\n" + "2.0 0.3\n0.4 0.8\n" * 3, "expected one of OpenMX"),
        ("1 2 3\n2 3\n3 4 5\n4 5\n", "expected one of OpenMX"),
        ("<PP_INFO>\n" + "2.0 0.3\n0.4 0.8\n" * 3, "it is a pseudopotential"),
        ("version https://git-lfs.github.com/spec/v1\nsize 5\n", "it is a pointer of Git LFS"),
    ],
)
def test_a_file_that_cannot_be_a_plain_table_is_not_told_to_try_one(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load_basis(save(tmp_path, "file", text))
    assert "holds=" not in str(refusal.value)


def test_a_selection_gets_past_a_high_shell_in_any_file(tmp_path):
    toml = "[[shell]]\nl = 0\nn = 1\nzeta = 1\n[[shell]]\nl = 7\nexponents = [1]\n"
    gpaw = ORBITALS["O.basis"].replace('l="1"', 'l="7"')
    for name, text in (("a.toml", toml), ("O.basis", gpaw)):
        assert load_basis(save(tmp_path, name, text), "s1").size == 1

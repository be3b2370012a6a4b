"""SIESTA's .ion files give the pseudopotential that went into them."""

import numpy as np
import pytest
from scipy.special import erf

from aiida_liberi import InputError
from aiida_liberi.formats.pseudopotentials.ion import is_ion, read_ion
from aiida_liberi.formats.text.source import Source
from tests.formats import samples

R = np.linspace(0, 7, 281)
SAFE_R = np.maximum(R, 1e-9)


def table(values):
    return f" {len(R)} {R[1]} {R[-1]} # npts, delta, cutoff\n{samples.rows(R, values)}"


def ion(code="pb", z=2, projectors=("0 1 3.0",)):
    """Two electrons in a Gaussian, whose Hartree potential is 2 erf(√2 r)/r, around V_local = -2 erf(2r)/r."""
    text = (
        f"<preamble>\n<pseudopotential_header>\n He {code} nrl nc\n</pseudopotential_header>\n</preamble>\n"
    )
    text += f"He\nHe\n {z}\n 2.0\n 4.0\n 1.0\n 0 1\n 1 {len(projectors)}\n# PAOs:___\n 0 1 1 0 2.0\n"
    text += table(2 * (8 / np.pi) ** 0.25 * np.exp(-(R**2))) + "# KBs:___\n"
    text += "".join(f" {line} #kb\n{table(np.exp(-3 * R**2))}" for line in projectors)
    text += "# Vna:___\n" + table(4 * (erf(np.sqrt(2) * SAFE_R) - erf(2 * SAFE_R)) / SAFE_R)
    return Source("He.ion", text.encode())


def test_the_local_potential_is_the_neutral_atoms_less_that_of_its_electrons():
    found = read_ion(ion())
    r = np.linspace(0.01, 6.9, 50)
    np.testing.assert_allclose(found.local(r), -2 * erf(2 * r) / r, atol=1e-5)
    assert (found.valence, found.couplings.tolist(), found.core) == (2, [[1.5]], None)


def test_projectors_with_j_are_weighted_by_their_share_of_the_spinors():
    found = read_ion(ion(projectors=["0 0.5 1 2.0", "1 0.5 1 6.0", "1 1.5 2 6.0"]))
    np.testing.assert_allclose(np.diag(found.couplings), [1, 1, 2])
    assert found.projectors[1](0.5) == pytest.approx(0.5 * np.exp(-0.75))


@pytest.mark.parametrize(("code", "name"), [("ca", "lda"), ("ps", "pbesol"), ("rv", "revpbe"), ("vw", None)])
def test_the_header_names_the_functional(code, name):
    assert read_ion(ion(code)).functional == name


def test_a_ghost_and_a_file_that_is_cut_off_have_no_pseudopotential():
    with pytest.raises(InputError, match="ghost"):
        read_ion(ion(z=-2))
    data = ion().data
    for end in np.linspace(10, len(data) - 60, 25).astype(int):
        with pytest.raises(InputError, match=r"He\.ion"):
            read_ion(Source("He.ion", data[:end]))


def test_the_three_forms_of_a_real_file_give_the_local_potential_of_its_psml(shared):
    folder = shared / "runs/siesta/si_5.4"
    psml = (folder / "Si.psml").read_text()
    r = np.array(psml.split("<grid-data>")[1].split("</grid-data>")[0].split(), float)
    local = psml.split("<local-potential")[1].split("<data")[1].partition(">")[2].split("</data>")[0]
    expected = np.array(local.split(), float)
    inside = np.flatnonzero(r[: len(expected)] < 4)
    for suffix in ("", ".xml", ".nc"):
        source = Source.read(folder / f"Si.ion{suffix}")
        assert is_ion(source)
        found = read_ion(source)
        np.testing.assert_allclose(found.local(r[inside]), expected[inside], atol=1e-4)
        assert [shell.l for shell in found.projectors] == [0, 0, 1, 1, 2, 2]
        assert found.couplings[0, 0] == pytest.approx(10.3379305 / 2)
    assert not is_ion(Source.read(folder / "Si.fdf"))

"""OpenMX's and ABACUS's pseudopotentials."""

import numpy as np
import pytest

from aiida_liberi.errors import InputError
from aiida_liberi.formats.pseudopotentials.upf import is_upf, read_upf
from aiida_liberi.formats.pseudopotentials.upf_functionals import functional_spelt
from aiida_liberi.formats.pseudopotentials.vps import is_vps, read_vps
from aiida_liberi.formats.text.source import Source
from tests.formats import samples
from tests.formats.pseudopotentials.tables import bump, core, local, source, upf, vps

R = np.array([0.0, 0.31, 0.9, 1.7])
VERSIONS = pytest.mark.parametrize("version", [1, 2])


@pytest.mark.parametrize("split", [True, False])
def test_a_vps_averages_the_two_j_with_the_weights_l_plus_1_and_l(split):
    own = read_vps(source(vps(split)), "O")
    assert (own.valence, own.functional) == (6, "pbe")
    assert own.couplings == pytest.approx(np.diag([0.5, 1.0]))
    assert own.projectors[1](R) == pytest.approx(4 * bump(1, R), abs=1e-4)
    assert own.local(R) == pytest.approx(local(R), abs=1e-5)
    assert own.core(R) == pytest.approx(core(R), abs=1e-5)


def test_a_vps_that_was_made_from_an_ion_has_the_charge_of_its_core():
    assert read_vps(source(vps(total=7.5))).valence == 6


def test_a_faint_tail_does_not_lengthen_a_projector():
    assert read_vps(source(vps(tail=1e-5))).projectors[0].cutoff < 2


def test_a_vps_of_another_element_is_refused():
    with pytest.raises(InputError, match="is for O, not for N"):
        read_vps(source(vps()), "N")


def test_the_content_tells_the_format():
    files = [source(text) for text in (vps(), upf([], []), upf([], [], 1), samples.pao(161))]
    assert [is_vps(file) for file in files] == [True, False, False, False]
    assert [is_upf(file) for file in files] == [False, True, True, False]


@VERSIONS
def test_a_upf_keeps_its_whole_matrix_but_not_its_empty_projectors_or_its_far_mesh(version):
    couplings = [[2, 0.5, 0, 0], [0.5, -4, 0, 0], [0, 0, 9, 0], [0, 0, 0, 6]]
    own = read_upf(source(upf([(0, 1), (0, 2), (1, 0), (2, 3)], couplings, version)))
    assert own.couplings.tolist() == [[1, 0.25, 0], [0.25, -2, 0], [0, 0, 3]]
    for projector, (l, factor) in zip(own.projectors, [(0, 1), (0, 2), (2, 3)], strict=True):
        assert projector.l == l
        assert projector(R) == pytest.approx(factor * bump(l, R), abs=2e-4)
    assert own.local.r[-1] == pytest.approx(15.04)
    assert own.local(R) == pytest.approx(local(R), abs=1e-5)
    assert own.core(R) == pytest.approx(core(R), abs=1e-5)


@VERSIONS
@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]])
def test_a_fully_relativistic_upf_is_averaged_over_j(version, order):
    betas, energies, totals = zip(
        *[[((0, 1), 2, 0.5), ((1, 3), 1, 0.5), ((1, 6), 4, 1.5)][i] for i in order], strict=True
    )
    own = read_upf(source(upf(betas, np.diag(energies), version, totals)))
    assert own.couplings == pytest.approx(np.diag([1, 1.5]))
    # √E p is averaged: (1 × √1 × 3 + 2 × √4 × 6)/3 = 9, and E = 3 rydberg.
    assert own.projectors[1](R) == pytest.approx(9 / np.sqrt(3) * bump(1, R), abs=1e-3)


@VERSIONS
@pytest.mark.parametrize(("kind", "message"), [("US", "ultrasoft"), ("PAW", "PAW"), ("SL", "semilocal")])
def test_a_upf_without_norm_conserving_projectors_is_refused(version, kind, message):
    with pytest.raises(InputError, match=message):
        read_upf(source(upf([], [], version, kind=kind)))


@pytest.mark.parametrize(
    ("read", "text"),
    [(read_vps, vps()), *((read_upf, upf([(0, 1), (1, 1)], np.eye(2), n)) for n in (1, 2))],
    ids=["vps", "upf 1", "upf 2"],
)
def test_a_file_that_is_cut_off_is_refused(read, text):
    for end in np.linspace(10, len(text) - 15, 40).astype(int):
        with pytest.raises(InputError, match=r"O\.file"):
            read(source(text[:end]))


@pytest.mark.parametrize(
    ("spelt", "name"),
    [
        ("SLA  PW   PBX  PBC", "pbe"),
        ("SLA PW PBE PBE PBE", "pbe"),
        ("sla-pw-pbx-pbc", "pbe"),
        ("SLAPZNOGXNOGC", "lda"),
        ("PWLDA", "lda-pw92"),
        ("SLA PW PSX PSC", "pbesol"),
        ("revPBE", "revpbe"),
        ("BP", "bp86"),
        ("XC_GGA_X_RPBE+XC_GGA_C_PBE", "rpbe"),
        ("'GGA_C_LYP+GGA_X_B86'", "gga_x_b86+gga_c_lyp"),
        ("SLA PW PBX PBC VDW1", None),
        ("MGGA_X_SCAN+MGGA_C_SCAN", None),
        ("HYB_GGA_XC_PBEH", None),
        ("PBE0", None),
        ("", None),
    ],
)
def test_a_functional_is_known_under_each_spelling(spelt, name):
    assert functional_spelt(spelt) == name


def test_real_files_have_their_published_charges(shared):
    gallium = read_vps(Source.read(shared / "runs/openmx/DFT_DATA19/VPS/Ga_PBE19.vps"))
    r, weights = np.linspace(0, 6, 6001, retstep=True)
    assert 4 * np.pi * weights * (r**2 @ gallium.core(r)) == pytest.approx(4.5397, abs=1e-4)
    molybdenum = read_upf(Source.read(shared / "runs/abacus/mos2_pseudopotentials/Mo_ONCV_PBE-1.0.upf"))
    assert (gallium.valence, molybdenum.valence, molybdenum.core) == (13, 14, None)
    assert [projector.l for projector in molybdenum.projectors] == [0, 0, 1, 1, 2, 2]

import numpy as np
import pytest
from pyscf.dft import libxc

from aiida_liberi import InputError
from aiida_liberi.dft.functionals import (
    NAMES,
    are_alike,
    functional_named,
    functional_of,
    is_lda,
    parts_of,
    title_of,
)

# Where PySCF spells a functional in another way. Its own "lda" is exchange alone.
IN_PYSCF = {
    "lda": "slater,pz",
    "lda-pw92": "slater,pw",
    "lda-vwn": "svwn",
    "wc": "wc,pbe",
    "am05": "am05,am05",
}


def numbered(name):
    return {libxc.XC_CODES[part.upper()]: weight for part, weight in parts_of(name).items()}


@pytest.mark.parametrize("name", NAMES)
def test_a_short_name_has_the_parts_that_pyscf_gives_it(name):
    spelling = IN_PYSCF.get(name, name)
    assert numbered(name) == dict(libxc.parse_xc(spelling)[1])
    assert is_lda(name) == libxc.is_lda(spelling)
    assert functional_of(libxc.parse_xc(spelling)[1]) == name
    assert functional_named(name.upper()) == name


def test_a_title_is_spelt_as_the_papers_do():
    titles = [title_of(name) for name in ("pbesol", "revpbe", "lda-pw92", "gga_xc_hcth_407")]
    assert titles == ["PBEsol", "revPBE", "LDA (PW92)", "GGA_XC_HCTH_407"]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (" PBE ", "pbe"),
        ("PBE-sol", "pbesol"),
        ("CA", "lda"),
        ("pw92", "lda-pw92"),
        ("vwn5", "lda-vwn"),
        ("lda,vwn", "lda-vwn"),
        ("b88, lyp", "blyp"),
        ("XC_GGA_C_PBE + XC_GGA_X_PBE_R", "revpbe"),
        ("gga_x_pbesol+gga_c_pbesol", "pbesol"),
        ("101+130", "pbe"),
        ("1+9", "lda"),
        ("0.3*gga_x_pbe+0.7*gga_x_pbe+gga_c_pbe", "pbe"),
        ("gga_x_pbe+gga_c_pbe+gga_x_b86+-1*gga_x_b86", "pbe"),
        ("gga_c_lyp+gga_x_b86", "gga_x_b86+gga_c_lyp"),
        ("103+131", "gga_x_b86+gga_c_lyp"),
        ("bpbe", "gga_x_b88+gga_c_pbe"),
        ("GGA_XC_HCTH407", "gga_xc_hcth_407"),
        (".5*rpbe+.5*pbe,pbe", "0.5*gga_x_pbe+0.5*gga_x_rpbe+gga_c_pbe"),
    ],
)
def test_each_spelling_gives_the_one_name(text, name):
    assert functional_named(text) == name
    assert functional_named(name) == name


def test_a_part_of_libxc_has_its_own_name_whether_given_by_name_or_by_number():
    accepted = 0
    for name, number in libxc.available_libxc_functionals().items():
        try:
            by_number = functional_of([(number, 1.0)])
        except InputError:
            continue
        accepted += 1
        assert by_number == functional_named(name) == name.lower()
        assert libxc.xc_type(name) in ("LDA", "GGA")
        assert not libxc.is_hybrid_xc(name)
        assert not libxc.is_nlc(name)
    assert accepted > 200


@pytest.mark.parametrize("weight", [1.234567, -0.25, 2e-6, 12.5, np.float64(0.75)])
def test_a_weight_comes_back_from_the_name(weight):
    name = functional_of([("gga_x_b88", weight), (131, 1), ("lda_x", 0.0)])
    assert parts_of(name) == {"gga_x_b88": weight, "gga_c_lyp": 1}
    assert functional_named(name) == name
    assert not is_lda(name)


@pytest.mark.parametrize(
    "text",
    [
        *["pbe0", "b3lyp", "b3lyp5", "0.25*hf+0.75*pbe,pbe", "hyb_gga_xc_hse06", "428", "gga_x_hjs_pbe"],
        *["scan", "tpss,tpss", "mgga_x_r2scan+gga_c_pbe"],
        *["gga_xc_vv10", "gga_xc_beefvdw"],
        *["gga_x_lb", "gga_k_tfvw", "lda_x_2d", "lda_c_epc17"],
    ],
)
def test_what_is_no_semilocal_functional_of_electrons_is_refused(text):
    with pytest.raises(InputError, match="not an LDA or a GGA"):
        functional_named(text)


@pytest.mark.parametrize(
    "text", ["", "pbee", "vdw-df2", "pbe+u", "gga_x_pbe+", "1.2.3*lda_x", "a,b,c", "*,*", "99999", "²"]
)
def test_junk_is_refused_with_the_known_names(text):
    with pytest.raises(InputError, match="give one of lda, "):
        functional_named(text)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (None, "not NoneType"),
        (101, "not int"),
        ("0*gga_x_pbe", "no exchange and no correlation"),
        ("lda_x+-1*lda_x", "no exchange and no correlation"),
        ("1e999*lda_x", "a weight of inf"),
    ],
)
def test_other_bad_input_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        functional_named(given)


@pytest.mark.parametrize(
    ("first", "second", "alike"),
    [
        ("pbe", "pbe", True),
        ("lda", "lda-pw92", True),
        ("lda-vwn", "lda_x+lda_c_pw_mod", True),
        ("pbe", "pbesol", False),
        ("lda", "pbe", False),
        ("lda", "lda_x", False),
        ("lda", "lda_x+lda_c_vwn_rpa", False),
        ("lda", "lda_x+0.5*lda_c_pz", False),
    ],
)
def test_only_fits_of_the_same_electron_gas_are_alike(first, second, alike):
    assert are_alike(first, second) is alike
    assert are_alike(second, first) is alike

"""The names of the semilocal functionals that a run may have: LDAs and GGAs, as sums of libxc's parts.

A functional is known by one name. The usual ones have a short name, such as "pbe". Any other is named by its parts,
such as "gga_x_b86+gga_c_lyp" or "0.5*gga_x_pbe+0.5*gga_x_rpbe+gga_c_pbe".
"""

import re
from collections.abc import Iterable
from numbers import Integral

from aiida_liberi.errors import InputError

Parts = dict[str, float]  # the weight of each of libxc's functionals, by its name in lower case

# For each short name: how it is printed, its exchange and its correlation.
_NAMED = {
    "lda": ("LDA", "lda_x", "lda_c_pz"),
    "lda-pw92": ("LDA (PW92)", "lda_x", "lda_c_pw"),
    "lda-vwn": ("LDA (VWN)", "lda_x", "lda_c_vwn"),
    "pbe": ("PBE", "gga_x_pbe", "gga_c_pbe"),
    "pbesol": ("PBEsol", "gga_x_pbe_sol", "gga_c_pbe_sol"),
    "revpbe": ("revPBE", "gga_x_pbe_r", "gga_c_pbe"),
    "rpbe": ("RPBE", "gga_x_rpbe", "gga_c_pbe"),
    "wc": ("WC", "gga_x_wc", "gga_c_pbe"),
    "am05": ("AM05", "gga_x_am05", "gga_c_am05"),
    "pw91": ("PW91", "gga_x_pw91", "gga_c_pw91"),
    "blyp": ("BLYP", "gga_x_b88", "gga_c_lyp"),
    "bp86": ("BP86", "gga_x_b88", "gga_c_p86"),
    "olyp": ("OLYP", "gga_x_optx", "gga_c_lyp"),
}
NAMES = tuple(_NAMED)
_ALIASES = {
    "pz": "lda",
    "ca": "lda",
    "lsda": "lda",
    "pw92": "lda-pw92",
    "vwn": "lda-vwn",
    "vwn5": "lda-vwn",
    "svwn": "lda-vwn",
    "pbe-sol": "pbesol",
    "pbe_sol": "pbesol",
}
_KNOWN_PARTS = {part for _, *parts in _NAMED.values() for part in parts}
_SEMILOCAL = re.compile(r"(lda|gga)_(x|c|xc)(_\w+)?")
_UNUSABLE = re.compile(
    r"gga_x_lbm?|lda_xc_tih"  # These model a potential, and have no energy.
    r"|gga_xc_\w*(vv10|vdw)"  # These are the semilocal part of a van der Waals functional.
    r"|\w+_[12]d(_\w+)?|lda_c_epc\w+"  # These are for fewer dimensions, or for protons.
)
_GAS_FIT = re.compile(r"lda_c_(pz|pw)(_mod)?|lda_c_ob_(pz|pw)|lda_c_vwn(_[1-4])?")  # of Monte Carlo energies
_TERM = re.compile(r"(?:(-?(?:\d+\.?\d*|\.\d+)(?:e-?\d+)?)\*)?(\w+)", re.ASCII)
_DIGITS = 6  # of a weight
_LARGEST_WEIGHT = 100  # published mixtures have weights of the order of 1


def functional_named(text: str) -> str:
    """The one name of a functional that is given by a short name, by libxc's parts, or as PySCF's "lda,vwn"."""
    if not isinstance(text, str):
        raise InputError(f"the functional must be a name such as 'pbe', not {type(text).__name__}")
    name = "".join(text.lower().split())
    name = _ALIASES.get(name, name)
    if name in _NAMED:
        return name
    if "," in name or (not name.startswith(("lda_", "gga_")) and _is_pyscfs_own(name)):
        return functional_of(_parsed_by_pyscf(name))
    if not (terms := _terms_of(name)):
        raise _unknown(text)
    return functional_of(terms)


def functional_of(parts: Iterable[tuple[str | int, float]]) -> str:
    """The name of a sum of libxc's functionals. Each is given by its name or its number, and its weight."""
    weights: Parts = {}
    for part, weight in parts:
        if not abs(weight) <= _LARGEST_WEIGHT:
            raise InputError(f"the functional {part} cannot have a weight of {weight:g}")
        if weight:
            name = _part_name(part)
            weights[name] = weights.get(name, 0.0) + weight
    weights = {part: rounded for part, total in weights.items() if (rounded := round(total, _DIGITS))}
    if not weights:
        raise InputError("the functional has no exchange and no correlation")
    for name in _NAMED:
        if parts_of(name) == weights:
            return name
    ordered = sorted(weights, key=lambda part: ("_c_" in part, part))
    return "+".join(part if weights[part] == 1 else f"{weights[part]:.12g}*{part}" for part in ordered)


def parts_of(name: str) -> Parts:
    """The parts of the functional that has this one name."""
    if name in _NAMED:
        return dict.fromkeys(_NAMED[name][1:], 1.0)
    terms = (term.rpartition("*") for term in name.split("+"))
    return {part: float(weight or 1) for weight, _, part in terms}


def title_of(name: str) -> str:
    """The name as it is printed, such as "PBEsol"."""
    return _NAMED[name][0] if name in _NAMED else name.upper()


def is_lda(name: str) -> bool:
    """Whether the functional does not depend on the density's gradient."""
    return all(part.startswith("lda") for part in parts_of(name))


def are_alike(first: str, second: str) -> bool:
    """Whether two functionals are the same, or are LDAs that differ only in their fit of the electron gas."""
    return first == second or (_is_electron_gas(first) and _is_electron_gas(second))


def _is_electron_gas(name: str) -> bool:
    parts = parts_of(name)
    return any(parts == {"lda_x": 1, fit: 1} for fit in parts if _GAS_FIT.fullmatch(fit))


def _part_name(part: str | int) -> str:
    """libxc's own name of a part, which must be semilocal."""
    given = str(part).lower().removeprefix("xc_")
    if given in _KNOWN_PARTS:
        return given
    from pyscf.dft import libxc

    number = int(given) if re.fullmatch(r"[0-9]{1,9}", given) else libxc.XC_CODES.get(given.upper())
    # PySCF lists libxc's own name of a number before its other spellings.
    names = (name.lower() for name, code in libxc.XC_CODES.items() if code == number)
    name = next(names, None)
    if name is None or not isinstance(number, Integral):
        raise _unknown(str(part))
    if not _SEMILOCAL.fullmatch(name) or _UNUSABLE.fullmatch(name) or libxc.is_hybrid_xc(name):
        raise InputError(f"the functional {name.upper()} is not an LDA or a GGA")
    return name


def _terms_of(text: str) -> list[tuple[str | int, float]]:
    """The parts and weights of a sum such as "0.5*gga_x_pbe+gga_c_pbe", or none if the text is no such sum."""
    terms = [_TERM.fullmatch(term) for term in text.split("+")]
    return [(term[2], float(term[1] or 1)) for term in terms if term] if all(terms) else []


def _is_pyscfs_own(name: str) -> bool:
    """Whether a name stands for several parts in PySCF, as "bop" and "scan" do."""
    from pyscf.dft import libxc

    return name.upper() in libxc.XC_ALIAS or isinstance(libxc.XC_CODES.get(name.upper()), str)


def _parsed_by_pyscf(text: str) -> list[tuple[str | int, float]]:
    from pyscf.dft.libxc import parse_xc

    try:
        (exact, long_range, _), parts = parse_xc(text)
    except (KeyError, ValueError, IndexError, AssertionError, NotImplementedError):
        raise _unknown(text) from None
    if exact or long_range:
        raise InputError(f"the functional {text} is a hybrid, and not an LDA or a GGA")
    return [(int(number), float(weight)) for number, weight in parts]


def _unknown(text: str) -> InputError:
    return InputError(
        f"the functional {text!r} is not a known LDA or GGA: give one of {', '.join(NAMES)}, "
        "or libxc's parts as in 'gga_x_b86+gga_c_lyp'"
    )

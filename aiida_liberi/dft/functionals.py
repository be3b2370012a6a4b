"""The names of the semilocal functionals that a run may have: LDAs and GGAs, as sums of libxc's parts.

A functional is known by one name. The usual ones have a short name, such as "pbe". Any other is named by its parts,
such as "gga_x_b86+gga_c_lyp" or "0.5*gga_x_pbe+0.5*gga_x_rpbe+gga_c_pbe".
"""

import re
from collections.abc import Iterable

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
    "svwn": "lda-vwn",
    "pbe-sol": "pbesol",
    "pbe_sol": "pbesol",
}
_KNOWN_PARTS = {part for _, *parts in _NAMED.values() for part in parts}
_SEMILOCAL = re.compile(r"(lda|gga)_(x|c|xc)(_\w+)?")
# These model a potential and have no energy, or are the semilocal part of a van der Waals functional.
_INCOMPLETE = re.compile(r"gga_x_lbm?|lda_xc_tih|gga_xc_vv10|gga_xc_\w+_vdw")
_TERM = re.compile(r"(?:(-?[\d.]+(?:e-?\d+)?)\*)?(\w+)")
_DIGITS = 6  # of a weight


def functional_named(text: str) -> str:
    """The one name of a functional that is given by a short name, by libxc's parts, or as PySCF's "lda,vwn"."""
    if not isinstance(text, str):
        raise InputError(f"the functional must be a name such as 'pbe', not {type(text).__name__}")
    name = "".join(text.lower().split())
    name = _ALIASES.get(name, name)
    if name in _NAMED:
        return name
    if "," in name:
        return functional_of(_parsed_by_pyscf(name))
    terms = [_TERM.fullmatch(term) for term in name.split("+")]
    try:
        return functional_of([(term[2], float(term[1] or 1)) for term in terms])  # type: ignore[index]
    except (TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else _unknown(text) from None


def functional_of(parts: Iterable[tuple[str | int, float]]) -> str:
    """The name of a sum of libxc's functionals. Each is given by its name or its number, and its weight."""
    weights: Parts = {}
    for part, weight in parts:
        if weight:
            name = _part_name(part)
            weights[name] = round(weights.get(name, 0.0) + weight, _DIGITS)
    if not weights:
        raise InputError("the functional has no exchange and no correlation")
    for name in _NAMED:
        if parts_of(name) == weights:
            return name
    ordered = sorted(weights, key=lambda part: ("_c_" in part, part))
    return "+".join(part if weights[part] == 1 else f"{weights[part]:g}*{part}" for part in ordered)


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
    return first == second or ((first.startswith("lda-") or first == "lda") and second.startswith("lda"))


def _part_name(part: str | int) -> str:
    """libxc's own name of a part, which must be semilocal."""
    given = str(part).lower().removeprefix("xc_")
    if given in _KNOWN_PARTS:
        return given
    from pyscf.dft.libxc import XC_CODES

    number = int(given) if given.isdigit() else XC_CODES.get(given.upper())
    names = [name.lower() for name, code in XC_CODES.items() if code == number and "_" in name]
    if not isinstance(number, int) or not names:
        raise _unknown(str(part))
    semilocal = sorted(filter(_SEMILOCAL.fullmatch, names), key=lambda name: name not in _KNOWN_PARTS)
    if not semilocal or _INCOMPLETE.fullmatch(semilocal[0]):
        raise InputError(f"the functional {names[0].upper()} is not an LDA or a GGA")
    return semilocal[0]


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

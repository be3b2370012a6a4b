"""The names that UPF files, and ABACUS after them, give to LDAs and GGAs."""

import re

from aiida_liberi.dft.functionals import functional_named, functional_of
from aiida_liberi.errors import InputError

# For each of our names: the short ones, and the four parts (local exchange and correlation, then their corrections).
_SPELLINGS = {
    "lda": ("LDA", "PZ", "SLA PZ", "SLA PZ NOGX NOGC"),
    "lda-pw92": ("PWLDA", "PW", "SLA PW", "SLA PW NOGX NOGC"),
    "lda-vwn": ("VWN", "SLA VWN", "SLA VWN NOGX NOGC"),
    "pbe": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE", "SLA PW PBX PBE", "SLA PW PBE PBC"),
    "pbesol": ("PBESOL", "SLA PW PSX PSC"),
    "revpbe": ("REVPBE", "SLA PW REVX PBC", "SLA PW RPB PBC"),
    "rpbe": ("RPBE", "SLA PW HHNX PBC"),
    "wc": ("WC", "SLA PW WCX PBC"),
    "pw91": ("PW91", "SLA PW GGX GGC"),
    "blyp": ("BLYP", "SLA LYP B88 BLYP"),
    "bp86": ("BP", "BP86", "SLA PZ B88 P86"),
    "olyp": ("OLYP", "NOX LYP OPTX BLYP"),
    "gga_xc_hcth_120": ("HCTH", "NOX NOC HCTH HCTH"),
}
# ABACUS drops the spaces of a name, and prints it so.
_NAMES = {each.replace(" ", ""): name for name, spellings in _SPELLINGS.items() for each in spellings}
_LIBXC_PART = re.compile(r"(XC_)?(LDA|GGA)_\w+")


def functional_spelt(text: str) -> str | None:
    """Our name of a functional, or None if it is no LDA or GGA that is known here."""
    words = re.findall(r"[^\s+'\"-]+", text.upper())
    # Version 1 may give the short name after the four parts.
    if len(words) == 5 and _NAMES.get(words[4]) == _NAMES.get("".join(words[:4]), ""):
        words.pop()
    try:
        if name := _NAMES.get("".join(words)):
            return functional_named(name)
        if words and all(_LIBXC_PART.fullmatch(word) for word in words):
            return functional_of((word, 1.0) for word in words)
    except InputError:
        pass
    return None

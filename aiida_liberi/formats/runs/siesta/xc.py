"""SIESTA's names of functionals, in its input and in its log."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from aiida_liberi.dft.functionals import functional_of, parts_of
from aiida_liberi.errors import InputError
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.text.source import Line, number

# Those that the check can tell apart. The two fits of the electron gas are too alike.
OFFERED = ("pbe", "lda", "pbesol", "revpbe", "rpbe", "wc", "am05", "pw91", "blyp")

# By the letters and digits of XC.Authors, or of the log's wording.
_AUTHORS = {
    "ca": "lda",
    "pz": "lda",
    "ceperleyalder": "lda",
    "pw92": "lda-pw92",
    "perdewwang1992": "lda-pw92",
    "pw91": "pw91",
    "perdewwang1991": "pw91",
    "pbe": "pbe",
    "perdewburkeernzerhof1996": "pbe",
    "perdewburkeandernzerhof1996": "pbe",
    "revpbe": "revpbe",
    "rpbe": "rpbe",
    "wc": "wc",
    "wucohen": "wc",
    "am05": "am05",
    "pbesol": "pbesol",
    "lyp": "blyp",
    "blyp": "blyp",
    "beckeleeyangparr": "blyp",
    # Pedroza, da Silva and Capelle, Phys. Rev. B 79, 201106 (2009). libxc lacks the two with κ = 0.552.
    "pbejsjrlo": "gga_x_pbe_jsjr+gga_c_pbe_sol",
    "pbegcgxlo": "gga_x_pbe_sol+gga_c_pbe",
}
_LIBXC = re.compile(r"(?i)libxc-(\d+)(?:-(\w+))?")
_HYBRID = re.compile(r"(?i)hybrid|hse|pbe0|b3lyp|hyb_")
_CHECKED = re.compile(r"xc_check: Exchange-correlation functional:\s+xc_check: *(.*\S)")
_TABLE_ROW = re.compile(r"(?m)^ *xc: +\d+ +(\S+) +(\S+) +(-?\d*\.\d+) +(-?\d*\.\d+) *$")
_FAMILY = re.compile(r"(?i)(LDA|LSD|GGA|MGGA|VDW|Hybrid) +")


@dataclass(frozen=True)
class Term:
    """One functional of a mixture, with the weights of its exchange and of its correlation."""

    family: str
    authors: str
    exchange: float = 1.0
    correlation: float = 1.0

    def __str__(self) -> str:
        return f"{self.family} {self.authors}".strip()


def terms_of_input(fdf: Fdf) -> list[Term]:
    """The functional that an input asks for. The list is empty if it may be in a file that is missing."""
    for label in ("XC.Mix", "XC.Cocktail", "XC.Hybrid"):
        if label in fdf:
            if not (rows := fdf.block(label)):
                raise fdf[label].error("the block is empty")
            count = abs(rows[0].whole(0, "the number of functionals", -100, 100))
            if not 0 < count < len(rows):
                raise rows[0].error(f"{count} functionals are announced, but {len(rows) - 1} follow")
            return [_term_of_row(row) for row in rows[1 : 1 + count]]
    if not fdf.complete and "XC.Authors" not in fdf:
        return []
    return [Term(fdf.word("XC.Functional", "LDA"), fdf.word("XC.Authors", "PZ"))]


def _term_of_row(row: Line) -> Term:
    """Without weights both are 1, and one weight serves for both."""
    names = [word.strip("'\"") for word in row.words if number(word) is None]
    weights = [value for word in row.words if (value := number(word)) is not None][:2] or [1.0]
    family = names[0] if names else "LDA"
    return Term(family, names[1] if len(names) > 1 else "PZ", weights[0], weights[-1])


def terms_of_log(text: str) -> list[Term]:
    """The functional that a log names. The list is empty if it does not, as when the orbitals were read from files.

    SIESTA names the terms once for each species, and gives their weights in a table that may cut long names.
    """
    wordings = _CHECKED.findall(text)
    weighted = [Term(row[0], row[1], float(row[2]), float(row[3])) for row in _TABLE_ROW.findall(text)]
    if not weighted:
        named = [_term_of_wording(wording) for wording in dict.fromkeys(wordings)]
        has_one_reading = len(named) == 1 or all(_LIBXC.fullmatch(term.authors) for term in named)
        return named if has_one_reading else []
    for index, (term, wording) in enumerate(zip(weighted, wordings, strict=False)):
        if (whole := _term_of_wording(wording).authors).startswith(term.authors):
            weighted[index] = replace(term, authors=whole)
    return weighted


def _term_of_wording(wording: str) -> Term:
    family = _FAMILY.match(wording)
    return Term(family[1], wording[family.end() :]) if family else Term("", wording)


def functional_of_terms(terms: Sequence[Term]) -> str:
    """The name of a sum of terms. An `InputError` says why it is no LDA or GGA that we have."""
    parts: list[tuple[str | int, float]] = []
    for term in terms:
        if term.exchange or term.correlation:
            parts += [(part, _weight(part, term)) for part in parts_of(_name_of(term))]
    return functional_of(parts)


def _name_of(term: Term) -> str:
    if term.family.upper() == "VDW":
        raise InputError(f"its functional is {term}, a van der Waals functional")
    if _HYBRID.search(str(term)):
        raise InputError(f"its functional is {term}, which is a hybrid already")
    if "MGGA" in str(term).upper():
        raise InputError(f"its functional is {term}, a meta-GGA")
    if libxc := _LIBXC.fullmatch(term.authors):
        return functional_of([(int(libxc[1]) or libxc[2] or 0, 1.0)])
    if (name := _AUTHORS.get(re.sub(r"[^a-z0-9]", "", term.authors.lower()))) is None:
        raise InputError(f"its functional is {term}, which is no LDA or GGA that libxc has")
    return name


def _weight(part: str, term: Term) -> float:
    kind = part.split("_")[1]
    if kind == "xc":  # SIESTA counts half of such a functional as exchange.
        return (term.exchange + term.correlation) / 2
    return term.exchange if kind == "x" else term.correlation

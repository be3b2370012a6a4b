"""Pseudopotentials in the UPF format, versions 1 and 2. They are in rydberg and bohr."""

import re

import numpy as np

from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import located
from aiida_liberi.formats.pseudopotentials.upf_functionals import functional_spelt
from aiida_liberi.formats.pseudopotentials.upf_projectors import nonlocal_part
from aiida_liberi.formats.pseudopotentials.upf_sections import Sections
from aiida_liberi.formats.text.source import Line, Source

MESH_RADIUS = 15.0  # bohr: ABACUS's default pseudo_rcut, beyond which the tables hold only noise
_RYDBERG = 0.5  # in hartree
_NEGLIGIBLE = 1e-10  # ABACUS ends a projector after its last value above this
_FEWEST_POINTS = 4  # of a spline
# Version 1 has one entry a line in its header, in this order.
_HEADER_LINES = ("version", "element", "pseudo_type", "core_correction", "functional", "z_valence")


def is_upf(source: Source) -> bool:
    """Whether the file has the tags of a UPF, even if it is cut off before its header."""
    return re.search(r"(?i)<(UPF|PP_INFO|PP_HEADER)\b", source.text) is not None


def read_upf(source: Source) -> Pseudopotential:
    """The pseudopotential of a file, which must be norm-conserving."""
    return Upf(source).pseudopotential()


class Upf:
    """A UPF file, whose header and core density are of use even if its other tables are not.

    The local potential and the core density end at the first point beyond `radius`.

    Attributes
    ----------
    functional
        As the file spells it.
    augmented
        Whether it is a PAW or an ultrasoft pseudopotential.
    core
        The table (r, ρ), or None if there is no core correction.
    """

    def __init__(self, source: Source, radius: float = MESH_RADIUS) -> None:
        self._source = source
        self._radius = radius
        self._sections = Sections(source)
        header = self._header = _header(self._sections)
        self.functional = re.sub(r"(?i)\s*exchange.correlation.*", "", " ".join(header["functional"].words))
        self.valence = header["z_valence"].real(0, "the valence charge")
        self.augmented = header["pseudo_type"].key in ("us", "uspp", "paw") or any(
            header[key].flag(0) for key in ("is_ultrasoft", "is_paw") if key in header
        )
        self.core = self._table("PP_NLCC") if header["core_correction"].flag(0) else None

    def pseudopotential(self) -> Pseudopotential:
        """All of it. The projectors of a fully relativistic file are averaged over j."""
        source = self._source
        if self.augmented:
            raise source.error("this is a PAW or ultrasoft pseudopotential; give a norm-conserving one")
        radii, local = self._table("PP_LOCAL")
        r = self._sections.numbers("PP_R")
        betas, couplings = nonlocal_part(self._sections, len(r))
        self._check_count(len(self._sections.all("PP_BETA")))
        kept = [i for i, (_, beta) in enumerate(betas) if couplings[i].any() and _reach(beta[r > 0])]
        with located(source.name):
            projectors = [_projector(*betas[i], r) for i in kept]
        return Pseudopotential(
            self.valence,
            (radii, _RYDBERG * local),
            projectors,
            _RYDBERG * couplings[np.ix_(kept, kept)],
            core=self.core,
            functional=functional_spelt(self.functional),
            name=source.basename,
        )

    def _check_count(self, found: int) -> None:
        """Raise an error unless the file has all its projectors."""
        announced = self._header.get("number_of_proj")
        if announced is not None and announced.whole(0, "the number of projectors") > found:
            raise self._source.cut_off(f"projector {found + 1}")
        if not found and (self._sections.all("PP_SEMILOCAL") or self._header["pseudo_type"].key == "sl"):
            raise self._source.error("this pseudopotential is semilocal, and has no projectors")

    def _table(self, tag: str) -> tuple[FloatArray, FloatArray]:
        r = self._sections.numbers("PP_R")
        values = self._sections.numbers(tag)
        if len(values) != len(r):
            raise self._source.error(f"{tag} has {len(values)} values, but PP_R has {len(r)}")
        end = np.count_nonzero(r <= self._radius) + 1
        return r[:end], values[:end]


def _header(sections: Sections) -> dict[str, Line]:
    """The value of each entry of PP_HEADER."""
    section = sections.first("PP_HEADER")
    header = section.attributes
    if not header:
        lines = section.lines()
        header = dict(zip(_HEADER_LINES, lines, strict=False))
        for line in lines:
            if "number of projectors" in " ".join(line.words).lower():
                header["number_of_proj"] = Line(line.file, line.number, line.words[1:])
    for key in _HEADER_LINES[2:]:
        if key not in header:
            raise sections.source.error(f"PP_HEADER has no {key}; the file may be cut off")
    return header


def _reach(beta: FloatArray) -> int:
    """The number of points up to a projector's last value."""
    return int(np.flatnonzero(np.abs(beta) > _NEGLIGIBLE).max(initial=-1)) + 1


def _projector(l: int, beta: FloatArray, r: FloatArray) -> Shell:
    """The projector of a table of r p(r). The table does not tell p(0), so the spline has to."""
    radii = r[r > 0]
    values = beta[r > 0]
    end = max(_reach(values) + 1, _FEWEST_POINTS)
    return Shell(l, radii[:end], values[:end] / radii[:end])

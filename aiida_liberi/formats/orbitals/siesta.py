"""SIESTA's ``.ion``, ``.ion.xml`` and ``.ion.nc`` files. All three store f/r^l."""

import io
import re
from collections.abc import Sequence

import numpy as np

from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.elements import element_of_number
from aiida_liberi.formats.orbitals.listing import HighShell, Listing
from aiida_liberi.formats.orbitals.shells import check_ascending, tabulated
from aiida_liberi.formats.text import markup
from aiida_liberi.formats.text.source import Line, Source, table

_PAOS = r"#[ \t]*PAOs"


def is_ion(source: Source) -> bool:
    """Whether the file has the preamble or the heading of the orbitals of an ``.ion`` file."""
    return source.has_line(f"{_PAOS}|<preamble>")


def is_ion_xml(source: Source) -> bool:
    """Whether the file has SIESTA's root element."""
    return re.search(r"<ion[\s>]", source.text, re.IGNORECASE) is not None


def is_ion_nc(source: Source) -> bool:
    """Whether the file is classic netCDF."""
    return source.data.startswith((b"CDF\x01", b"CDF\x02"))


def read_ion(source: Source) -> Listing:
    """The orbitals of an ``.ion`` text file, in the order of the file."""
    marks = [
        i for i, row in enumerate(source.text.split("\n"), 1) if re.match(rf"(?i)\s*({_PAOS}|#\s*KBs)", row)
    ]
    if len(marks) < 2:
        raise source.cut_off("the end of its orbitals, at '# KBs:'")
    lines = source.lines()
    header = [line for line in lines if line.number < marks[0]][-6:]
    if len(header) < 6:
        raise source.error("the header above '# PAOs:' is incomplete")
    rows, shells = [line for line in lines if marks[0] < line.number < marks[1]], []
    while len(rows) > 1:
        points = rows[1].whole(0, "the number of points", 4)
        data = rows[2 : 2 + points]
        shells.append(_shell(rows[0], points, rows[1].real(2, "the cutoff"), data))
        rows = rows[2 + points :]
    if rows:
        raise rows[0].error("expected an orbital, or '# KBs:'")
    return _listing(header[4], header[4].whole(1, "the number of orbitals", 1), shells, header[0].real(0))


def read_ion_xml(source: Source) -> Listing:
    """The orbitals of an ``.ion.xml`` file, in the order of the file."""
    root = markup.parse(source, free_text="preamble")
    shells = []
    for orbital in root.one("paos").all("orbital"):
        function = orbital.one("radfunc")
        points = function.one("npts").lines()[0].whole(0, "npts", 4)
        cutoff = function.one("cutoff").lines()[0].real(0)
        shells.append(_shell(orbital.attribute("l"), points, cutoff, function.one("data").lines()))
    count = root.one("norbs_nl").lines()[0]
    return _listing(count, count.whole(0, "norbs_nl", 1), shells, root.one("z").lines()[0].real(0))


def read_ion_nc(source: Source) -> Listing:
    """The orbitals of an ``.ion.nc`` file, in the order of the file."""
    from scipy.io import netcdf_file

    try:
        with netcdf_file(io.BytesIO(source.data), mmap=False) as file:
            columns = [
                np.array(file.variables[key].data, float) for key in ("orbnl_l", "delta", "cutoff", "orb")
            ]
            tables = [
                (int(l), float(step) * np.arange(len(f)), float(cutoff), f)
                for l, step, cutoff, f in zip(*columns, strict=True)
            ]
            element = element_of_number(abs(int(file.Atomic_number)))
    except Exception as error:  # SciPy's reader has no error type of its own.
        raise source.error(f"the netCDF file is cut off, damaged or not SIESTA's: {error!r}") from None
    shells = []
    for i, (l, r, cutoff, f) in enumerate(tables, 1):
        shells.append(tabulated(f"{source.name}, orbital {i}", l, r, f, power=l))
        if not abs(r[-1] - cutoff) < 1e-4 * cutoff:
            raise source.error(f"the mesh of orbital {i} ends at {r[-1]:g}, but its cutoff is {cutoff:g}")
    if not shells:
        raise source.error("the file has no orbitals")
    return Listing(shells, element=element, pseudo=True, holds="f/r^l")


def _shell(start: Line, points: int, cutoff: float, rows: Sequence[Line]) -> Shell | HighShell:
    """The shell whose l is the first word of `start`, from rows of r and f/r^l."""
    l = start.whole(0, "l")
    r, values = table(rows, 2).T
    if len(r) != points:
        raise start.error(f"the orbital has {len(r)} rows, but declares {points}")
    check_ascending(r, rows)
    if not abs(r[-1] - cutoff) < 1e-4 * cutoff:
        raise rows[-1].error(f"the mesh ends at {r[-1]:g}, but the orbital's cutoff is {cutoff:g}")
    return tabulated(start.place, l, r, values, power=l)


def _listing(header: Line, count: int, shells: list[Shell | HighShell], z: float) -> Listing:
    if len(shells) != count:
        raise header.error(f"the header declares {count} orbitals, but the file has {len(shells)}")
    # A ghost species has a negative atomic number.
    return Listing(shells, element=element_of_number(abs(z)), pseudo=True, holds="f/r^l")

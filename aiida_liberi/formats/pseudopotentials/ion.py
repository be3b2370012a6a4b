"""The pseudopotential in SIESTA's ``.ion``, ``.ion.xml`` and ``.ion.nc`` files.

SIESTA keeps the neutral atom's potential, V_na = V_local + v_H[ρ_atom], with ρ_atom = Σ population × f²/4π over
its orbitals.
"""

import re

import numpy as np

from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.engine.basis import Shell
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError, located
from aiida_liberi.formats.orbitals import siesta
from aiida_liberi.formats.pseudopotentials.ion_arrays import classic_netcdf
from aiida_liberi.formats.pseudopotentials.ion_tables import IonTables, Radial, Table, TextTables, XmlTables
from aiida_liberi.formats.text.source import Source, plain_name

_RYDBERG = 0.5  # in hartree
_LOCAL_POINTS = 1000  # twice those of SIESTA's own tables
# The element, the code of the functional, the treatment of relativity, and that of the core.
_HEADER = re.compile(r"<pseudopotential_header>\s*\S+[ \t]+(\w+)[ \t]+\w+[ \t]+(\w+)", re.IGNORECASE)
_WITH_CORE = re.compile(r"[pf]c(ec|he)", re.IGNORECASE)
_FUNCTIONALS = {
    "ca": "lda",
    "pw": "lda-pw92",
    "pb": "pbe",
    "ps": "pbesol",
    "rv": "revpbe",
    "rp": "rpbe",
    "wc": "wc",
    "am": "am05",
    "pg": "pw91",
    "bl": "blyp",
    "jo": "gga_x_pbe_jsjr+gga_c_pbe_sol",
    "go": "gga_x_pbe_sol+gga_c_pbe",
}


def is_ion(source: Source) -> bool:
    """Whether the file is one of SIESTA's three forms of a species."""
    return siesta.is_ion_nc(source) or siesta.is_ion_xml(source) or siesta.is_ion(source)


def read_ion(source: Source) -> Pseudopotential:
    """The pseudopotential of a species' file."""
    return pseudopotential_of(ion_tables(source))


def ion_tables(source: Source) -> IonTables:
    """The tables of a file in any of the three forms."""
    if siesta.is_ion_nc(source):
        return classic_netcdf(source)
    return XmlTables(source) if siesta.is_ion_xml(source) else TextTables(source)


def pseudopotential_of(tables: IonTables) -> Pseudopotential:
    """The pseudopotential of a species. Of projectors for spin-orbit coupling it has the average over j."""
    if not (valence := tables.valence()):
        raise InputError(f"{tables.name}: this species is a ghost, which has no pseudopotential")
    projectors = [each for each in tables.projectors() if each.weight and each.table[1].any()]
    populated = [each for each in tables.orbitals() if each.weight]
    if (neutral := tables.function("vna")) is None:
        raise InputError(
            f"{tables.name}: the neutral atom's potential Vna is missing; the file may be cut off"
        )
    with located(tables.name), np.errstate(all="ignore"):
        local = _local_potential(Shell(0, *neutral), populated)
        shells = [each.shell() for each in projectors]
        energies = [_RYDBERG * each.weight * _share_of_j(each) for each in projectors]
    header = _HEADER.search(tables.preamble)
    return Pseudopotential(
        valence,
        local,
        shells,
        energies,
        core=core_of(tables),
        functional=_FUNCTIONALS.get(header[1].lower()) if header else None,
        name=plain_name(tables.name),
    )


def core_of(tables: IonTables) -> Table | None:
    """The core density of a species in electrons/bohr³, or None if it has no core correction."""
    core = tables.function("core")
    header = _HEADER.search(tables.preamble)
    if core is None and header and _WITH_CORE.fullmatch(header[2]):
        raise InputError(
            f"{tables.name}: the file ends before the core density that its pseudopotential has; it may be cut off"
        )
    return core


def _share_of_j(projector: Radial) -> float:
    """The part of the 2(2l + 1) spinors that have the projector's j."""
    if projector.j is None:
        return 1.0
    if abs(projector.j - projector.l) != 0.5:
        raise InputError(f"a projector with l = {projector.l} cannot have j = {projector.j:g}")
    return (2 * projector.j + 1) / (2 * (2 * projector.l + 1))


def _local_potential(neutral: Shell, populated: list[Radial]) -> Table:
    """V_local in hartree, from V_na in rydberg."""
    shells = [each.shell() for each in populated]
    r = np.linspace(0, max(shell.r[-1] for shell in [neutral, *shells]), _LOCAL_POINTS)
    density = np.zeros(len(r))
    for orbital, shell in zip(populated, shells, strict=True):
        density += orbital.weight * shell(r) ** 2
    return r, _RYDBERG * neutral(r) - _hartree_potential(r, density)


def _hartree_potential(r: FloatArray, density: FloatArray) -> FloatArray:
    """v(r) = (1/r) ∫₀^r n s² ds + ∫_r^∞ n s ds, for n = 4πρ on a mesh that starts at 0."""
    from scipy.interpolate import CubicSpline

    if not np.isfinite(density * r**2).all():
        raise InputError("the orbitals or their populations are absurdly large")
    inside = CubicSpline(r, density * r**2).antiderivative()(r)
    outside = CubicSpline(r, density * r).antiderivative()(r)
    return np.asarray(np.append(0, inside[1:] / r[1:]) + outside[-1] - outside)

"""Bases from files, whose content tells their format, and from names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.elements import checked_element
from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals import abacus, analytic, gpaw, library, openmx, shells, siesta, tables
from aiida_liberi.formats.orbitals.request import Request
from aiida_liberi.formats.text.source import PathLike, Source, located

# The XML form of a SIESTA file has the same preamble as the text form, so it is tried first.
_READERS = (
    (siesta.is_ion_nc, siesta.read_ion_nc),
    (siesta.is_ion_xml, siesta.read_ion_xml),
    (siesta.is_ion, siesta.read_ion),
    (gpaw.is_gpaw, gpaw.read_gpaw),
    (openmx.is_pao, openmx.read_pao),
    (abacus.is_orb, abacus.read_orb),
    (analytic.is_toml, analytic.read_toml),
)


def load_basis(
    source: PathLike,
    select: str | None = None,
    *,
    element: str | None = None,
    normalize: bool = False,
    l: int | str | Sequence[int] | None = None,
    holds: str | None = None,
    unit: str | None = None,
) -> Basis:
    """Read the basis of one species.

    Parameters
    ----------
    source
        A file of OpenMX, SIESTA, ABACUS or GPAW, a TOML of Slater and Gaussian shells or a plain table,
        gzipped or not; or a name such as ``"gpaw:dzp"`` or ``"cc-pvdz"``.
    select
        How many shells of each l to take, such as ``"s2p2d1"``. By default, all that the file declares.
    element
        The element: needed with a name, and recorded for a file that names none.
    normalize
        Scale every shell to a norm of 1. By default, tables are used as stored.
    l, holds, unit
        For a plain table: the l of each column after r; whether the columns hold ``"f"``, ``"rf"`` or
        ``"f/r^l"``; and ``"bohr"`` (the default) or ``"angstrom"``.
    """
    request = Request.parse(source)
    if select is not None and request.select is not None:
        raise InputError(f"{source} has a selection already, so select={select!r} is one too many")
    given = {
        key: value for key, value in vars(tables.TableLayout(l, holds, unit)).items() if value is not None
    }
    request = replace(
        request,
        select=request.select if select is None else select,
        layout=replace(request.layout, **given),
        normalize=request.normalize or normalize,
    )
    element = None if element is None else checked_element(element)
    basis = load_request(request, element)
    if element not in (None, basis.element):
        raise InputError(f"{request.source} is a basis for {basis.element}, not for {element}")
    return basis


def load_request(request: Request, element: str | None = None) -> Basis:
    """The basis that `request` names. `element` picks it from a library, or fills in what a file omits."""
    path = request.path(element)
    if path is None:
        name = library.library_name(request.source)
        whole, unnormalized = library.read_library(name, request.needed(element)), True
    else:
        source = Source.read(path)
        name = source.basename if request.is_file else request.source.lower()
        # An absurd number may overflow on its way into a table, which is then refused.
        with np.errstate(all="ignore"):
            whole = _read(source, request.layout)
        unnormalized = gpaw.is_gpaw(source) or analytic.is_toml(source)
    with located(request.source):
        chosen = whole.shells if request.select is None else shells.selected(whole, request.select)
    name += f":{request.select.lower()}" if request.select else ""
    basis = Basis(chosen, name, whole.element or element, pseudo=whole.pseudo)
    shells.warn_of_tails(request.source, basis)
    if request.normalize:
        return basis.normalized()
    if not unnormalized:
        advice = (
            "the file may be damaged or not normalised; it is used as stored, unless you ask to normalize"
        )
        shells.warn_of_norms(request.source, basis, advice)
    return basis


def _read(source: Source, layout: tables.TableLayout) -> Basis:
    for recognises, read in _READERS:
        if recognises(source):
            if layout != tables.TableLayout():
                raise source.error("l, holds and unit are for plain tables, but this file states its own")
            return read(source)
    if not source.is_binary and (layout != tables.TableLayout() or tables.is_table(source)):
        return tables.read_table(source, layout)
    raise source.error(
        "this is no orbital file that is known here: expected OpenMX .pao, SIESTA .ion, .ion.xml or .ion.nc, "
        "ABACUS .orb, GPAW .basis, a TOML of shells, or a plain table"
    )

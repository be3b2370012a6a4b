"""Bases from files, whose content tells their format, and from names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.elements import checked_element
from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals import files, shells, tables
from aiida_liberi.formats.orbitals.gaussian import library
from aiida_liberi.formats.orbitals.listing import Entry
from aiida_liberi.formats.orbitals.request import Request
from aiida_liberi.formats.text.source import PathLike, Source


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
        A file of OpenMX, SIESTA, ABACUS or GPAW, of Slater or Gaussian functions, a TOML of shells or a plain
        table, compressed or not; or a name such as ``"gpaw:dzp"`` or ``"cc-pvdz"``. Options may follow after
        colons, as in ``"BASIS_MOLOPT:set=DZVP-MOLOPT-GTH"``.
    select
        How many shells of each l to take, such as ``"s2p2d1"``. By default, all that the file declares.
    element
        The element: needed with a name or a file of many elements, and recorded for a file that names none.
    normalize
        Scale every shell to a norm of 1. By default, tables are used as stored.
    l, holds, unit
        For a plain table: the l of each column after r; whether the columns hold ``"f"``, ``"rf"`` or
        ``"f/r^l"``; and ``"bohr"`` (the default) or ``"angstrom"``.
    """
    request = Request.parse(source)
    if select is not None and request.select is not None:
        raise InputError(f"{source} has a selection already, so select={select!r} is one too many")
    l = tuple(l) if isinstance(l, list | np.ndarray) else l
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
    """The basis that `request` names. `element` picks it from many, or fills in what a file omits."""
    return Loader().load(request, element)


class Loader:
    """Reads each file once, so that species with one basis share one object, and a warning comes once."""

    def __init__(self) -> None:
        self._files: dict[str, tuple[str, list[Entry]]] = {}
        self._bases: dict[tuple[str, str | None], Basis] = {}

    def elements(self, request: Request) -> list[str | None]:
        """The elements that a file has bases for. None stands for a basis that names no element."""
        return list(dict.fromkeys(entry.element for entry in self._file(request)[1]))

    def load(self, request: Request, element: str | None) -> Basis:
        """The basis that `request` names, for `element` where there is a choice."""
        key = repr(request), element
        if key not in self._bases:
            self._bases[key] = self._basis(request, element)
        return self._bases[key]

    def _file(self, request: Request) -> tuple[str, list[Entry]]:
        """The file's name without its directory, and its entries."""
        if (key := repr(request)) not in self._files:
            source = Source.read(request.path(None) or "")
            self._files[key] = source.basename, files.file_entries(source, request)
        return self._files[key]

    def _basis(self, request: Request, element: str | None) -> Basis:
        if (path := request.path(element)) is None:
            if request.set_name or request.contracted:
                raise InputError(f"{request.source}: set= and contracted are for files, not for a name")
            name = library.library_name(request.source)
            listing = library.read_library(name, request.needed(element))
        else:
            name, entries = self._file(
                request if request.is_file else replace(request, source=str(path), is_file=True)
            )
            listing = files.chosen_entry(entries, request, element).read()
            name = name if request.is_file else request.source.lower()
        options = (request.set_name, "contracted" * request.contracted, (request.select or "").lower())
        basis = Basis(
            shells.selected(request.source, listing.shells, request.select),
            ":".join(filter(None, (name, *options))),
            listing.element or element,
            pseudo=listing.pseudo,
        )
        shells.warn_of_tails(request.source, basis)
        if request.normalize:
            return basis.normalized()
        shells.warn_of_norms(request.source, basis, listing)
        return basis

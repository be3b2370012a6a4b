"""Gaussian bases by name, from basis-set-exchange."""

import difflib
import warnings
from types import ModuleType

import numpy as np

from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.formats.text.source import located


def library_name(text: str) -> str:
    """The library's own spelling of a name. Letter case and hyphens do not matter."""
    known = {
        _plain(name): entry["display_name"]
        for entry in _library(text).get_metadata().values()
        for name in (entry["display_name"], *entry["other_names"])
    }
    if _plain(text) not in known:
        close = difflib.get_close_matches(_plain(text), known, n=1, cutoff=0.75)
        hint = f"; did you mean {known[close[0]]}?" if close else ""
        raise InputError(f"{text}: no such file, and basis-set-exchange has no basis of that name{hint}")
    return str(known[_plain(text)])


def read_library(name: str, element: str) -> Basis:
    """Spherical shells, sorted by l. General contractions and sp shells are taken apart."""
    try:
        found = _library(name).get_basis(name, elements=[element])
    except KeyError:
        raise InputError(f"{name} has no functions for {element}") from None
    (entry,) = found["elements"].values()
    groups, shells = entry.get("electron_shells", []), []
    with located(f"{name} for {element}"):
        for group in groups:
            shells += _shells(group["angular_momentum"], group["exponents"], group["coefficients"])
        if not shells:
            raise InputError("there is only a core potential, and no functions")
    if any(group["function_type"] == "gto_cartesian" for group in groups):
        message = f"{name} was published with Cartesian functions for {element}, but spherical ones are used"
        warnings.warn(message, InputWarning, stacklevel=3)
    if core := entry.get("ecp_electrons", 0):
        message = f"{name} for {element} is made for an effective core potential (ECP) of {core} electrons"
        warnings.warn(f"{message}, which the core Hamiltonian must supply", InputWarning, stacklevel=3)
    return Basis(sorted(shells, key=lambda shell: shell.l), name, element, pseudo="ecp_potentials" in entry)


def _shells(momenta: list[int], exponents: list[str], coefficients: list[list[str]]) -> list[Shell]:
    rows = np.array(coefficients, dtype=float)
    if len(momenta) == 1:
        # A primitive that is a function of its own leaves the contractions, as in PySCF: same span.
        free = np.count_nonzero(rows, axis=1) == 1
        rows[np.ix_(~free, rows[free].any(axis=0))] = 0
        momenta = momenta * len(rows)
    return [
        Shell.gaussian(l, np.array(exponents, dtype=float), row) for l, row in zip(momenta, rows, strict=True)
    ]


def _plain(name: str) -> str:
    return name.lower().replace("-", "").replace("_", "").replace(" ", "")


def _library(name: str) -> ModuleType:
    try:
        import basis_set_exchange
    except ImportError:
        raise InputError(
            f"{name}: no such file. A named basis needs basis-set-exchange: pip install basis-set-exchange"
        ) from None
    return basis_set_exchange

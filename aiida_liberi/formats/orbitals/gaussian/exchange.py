"""The package basis-set-exchange, which is optional, and shells from the form in which it gives a basis."""

import warnings
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from aiida_liberi.engine.basis import Shell
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.formats.orbitals.listing import Listing, listed
from aiida_liberi.formats.orbitals.shells import MAX_SHELLS


def exchange(need: str) -> ModuleType:
    """Import basis-set-exchange. If it is missing, the error starts with `need`."""
    try:
        import basis_set_exchange
    except ImportError:
        raise InputError(f"{need} needs basis-set-exchange: pip install basis-set-exchange") from None
    return basis_set_exchange


def listing_of(name: str, element: str, data: dict[str, Any], pseudo: bool = False) -> Listing:
    """Spherical shells sorted by l, from one element's data. General contractions and sp shells are taken apart.

    `name` is what messages call the basis. `pseudo` marks valence orbitals whose data name no core potential.
    """
    groups, place = data.get("electron_shells", []), f"{name} for {element}"
    if not groups:
        raise InputError(f"{place}: there is only a core potential, and no functions")
    if sum(len(group["coefficients"]) for group in groups) > MAX_SHELLS:
        raise InputError(f"{place}: there are more than the limit of {MAX_SHELLS} shells")
    shells = []
    for group in groups:
        exponents, rows = (np.array(group[key], dtype=float) for key in ("exponents", "coefficients"))
        momenta = group["angular_momentum"]
        for l, row in zip(momenta * len(rows) if len(momenta) == 1 else momenta, rows, strict=True):
            # Tables pad general contractions with columns of zeros, which are no functions.
            if row.any() or not rows.any():
                shells.append(listed(place, l, partial(Shell.gaussian, l, exponents, row)))
    if any(group["function_type"] == "gto_cartesian" for group in groups):
        message = f"{name} was published with Cartesian functions for {element}, but spherical ones are used"
        warnings.warn(message, InputWarning, stacklevel=4)
    if core := data.get("ecp_electrons", 0):
        message = f"{place} is made for an effective core potential (ECP) of {core} electrons"
        warnings.warn(f"{message}, which the core Hamiltonian must supply", InputWarning, stacklevel=4)
    pseudo = pseudo or bool(core) or "ecp_potentials" in data
    return Listing(sorted(shells, key=lambda shell: shell.l), element, pseudo)

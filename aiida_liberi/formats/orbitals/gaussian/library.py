"""Gaussian bases by name."""

import difflib
import re
from typing import Any

import numpy as np

from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals.gaussian.exchange import exchange, listing_of
from aiida_liberi.formats.orbitals.listing import Listing

# Pople's names, without their hyphen: valence, diffuse functions, and polarisation as stars or in brackets.
_POPLE = re.compile(r"([3-6])(21|311?)(\+{0,2})g(?:(\*{1,2}|s{1,2})|\(([23]?df?)(?:,([23]?pd?))?\))")


def library_name(text: str) -> str:
    """The usual spelling of a name. Letter case and hyphens do not matter, and 6-31G(d) is 6-31G*."""
    metadata = exchange(f"{text}: no such file. A named basis").get_metadata().values()
    known = {_plain(name): entry["display_name"] for entry in metadata for name in entry["other_names"]}
    known |= {_plain(entry["display_name"]): entry["display_name"] for entry in metadata}
    if _plain(text) in known:
        return str(known[_plain(text)])
    if pople := _POPLE.fullmatch(_plain(text)):
        core, valence, diffuse, stars, heavy, light = pople.groups("")
        polarisation = ("d", "d,p")[len(stars) - 1] if stars else ",".join(filter(None, (heavy, light)))
        stem = f"{core}-{valence}{diffuse}G"
        starred = stem + {"d": "*", "d,p": "**"}.get(polarisation, f"({polarisation})")
        return str(known.get(_plain(starred), f"{stem}({polarisation})"))
    close = difflib.get_close_matches(_plain(text), known, n=1, cutoff=0.75)
    hint = f"; did you mean {known[close[0]]}?" if close else ""
    raise InputError(f"{text}: no such file, and basis-set-exchange has no basis of that name{hint}")


def read_library(name: str, element: str) -> Listing:
    """The shells of an element, for a name that `library_name` gave."""
    library = exchange(name)
    if library.misc.transform_basis_name(name) not in library.get_metadata():
        return listing_of(name, element, _assembled_pople(name, element))
    try:
        (data,) = library.get_basis(name, elements=[element])["elements"].values()
    except KeyError:
        raise InputError(f"{name} has no functions for {element}") from None
    groups = [_without_free_primitives(group) for group in data.get("electron_shells", [])]
    return listing_of(name, element, data | {"electron_shells": groups})


def _assembled_pople(name: str, element: str) -> dict[str, Any]:
    """A Pople set that basis-set-exchange lacks, such as 6-311+G(2df,2p). PySCF builds it from its parts."""
    from pyscf.gto import basis

    try:
        shells = basis.load(name, element)
    except (RuntimeError, KeyError, OSError):
        raise InputError(f"neither basis-set-exchange nor PySCF has {name} for {element}") from None
    groups = []
    for l, *primitives in shells:
        exponents, *rows = np.transpose(primitives)
        groups.append(
            {"angular_momentum": [l], "exponents": exponents, "coefficients": rows, "function_type": "gto"}
        )
    return {"electron_shells": groups}


def _without_free_primitives(group: dict[str, Any]) -> dict[str, Any]:
    """Drop from the contractions each primitive that is also a function of its own, as PySCF's tables do."""
    rows = np.array(group["coefficients"], dtype=float)
    if len(group["angular_momentum"]) == 1:
        free = np.count_nonzero(rows, axis=1) == 1
        rows[np.ix_(~free, rows[free].any(axis=0))] = 0
    return group | {"coefficients": rows}


def _plain(name: str) -> str:
    return name.lower().replace("-", "").replace("_", "").replace(" ", "")

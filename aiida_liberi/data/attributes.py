"""The attributes by which queries find a result, without opening its file."""

import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase.formula import Formula

from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM, System


def system_digest(system: System) -> str:
    """SHA-256 of the species, positions, periodic lattice vectors, ghosts and radial tables, in order.

    It is the same before and after a trip through a `StructureData`, and does not see the names of the bases.
    """
    lengths = np.vstack([system.positions, lattice_vectors(system)]) * BOHR_IN_ANGSTROM
    # A StructureData keeps 14 digits of each length in ångström. Cutting to those digits first makes the
    # rounding to 1e-10 Å come out the same before and after a system is stored.
    rounded = [round(float(f"{length:.14g}"), 10) + 0.0 for length in lengths.ravel()]
    bases = [system.bases[symbol].digest for symbol in system.symbols]
    described = [system.symbols, system.elements, system.ghosts, system.pbc, rounded, bases]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()


def hill_formula(composition: Mapping[str, int]) -> str:
    """The formula with carbon and hydrogen first if there is carbon, and all else in alphabetical order."""
    # ASE's "hill" puts hydrogen first even without carbon. Stored nodes, and Hill, have BrH and not HBr.
    formula = Formula.from_dict(dict(sorted(composition.items())))
    return formula.format("hill") if "C" in composition else str(formula)


def system_attributes(system: System) -> dict[str, Any]:
    """The attributes that describe a system. A ghost (orbitals with no nucleus) counts as an atom."""
    composition = dict(Counter(system.elements))
    return {
        "formula": hill_formula(composition),
        "elements": sorted(composition),
        "composition": composition,
        "atoms": len(system.symbols),
        "functions": system.size,
        "periodic": system.periodic,
        "bases": {label: basis.name for label, basis in system.bases.items()},
        "basis_names": sorted({basis.name for basis in system.bases.values()}),
        "basis_digests": sorted({basis.digest for basis in system.bases.values()}),
        "system_digest": system_digest(system),
    }


def result_attributes(system: System, report: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a result of the integrate stage: those of its system, and the job's report.

    `omega` is 0.0 and not None for the unscreened interaction, so that a query can compare it.
    """
    settings = report["settings"]
    return {
        **report,
        **system_attributes(system),
        "tolerance": float(settings["tolerance"]),
        "omega": float(settings.get("omega", 0.0)),
    }

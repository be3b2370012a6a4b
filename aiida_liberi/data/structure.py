"""From a `System` to a `StructureData`, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from aiida import orm
from ase.data import atomic_masses, atomic_numbers

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.system import BOHR_IN_ANGSTROM, System
from aiida_liberi.errors import InputError

GHOSTS = "liberi_ghosts"  # an attribute of the structure: the indices of the sites with no nucleus


def structure_of(system: System) -> orm.StructureData:
    """An unstored structure, in ångström, with a kind for each species. The bases are not part of it."""
    cell = np.zeros((3, 3)) if system.cell is None else system.cell
    structure = orm.StructureData(cell=(cell * BOHR_IN_ANGSTROM).tolist(), pbc=system.pbc)
    kinds = [
        orm.Kind(name=label, symbols=element, mass=atomic_masses[atomic_numbers[element]]).get_raw()
        for label, element in dict(zip(system.symbols, system.elements, strict=True)).items()
    ]
    sites = [
        orm.Site(kind_name=label, position=position).get_raw()
        for label, position in zip(system.symbols, system.positions * BOHR_IN_ANGSTROM, strict=True)
    ]
    # append_site reads all kinds anew for each atom.
    structure.base.attributes.set_many({"kinds": kinds, "sites": sites})
    if system.ghosts:
        structure.base.attributes.set(GHOSTS, list(system.ghosts))
    return structure


def geometry_of(structure: orm.StructureData) -> dict[str, Any]:
    """The arguments of `System`, all but `bases`, as plain values that JSON can hold."""
    for kind in structure.kinds:
        if kind.is_alloy or kind.has_vacancies:
            raise InputError(
                f"the kind {kind.name} is an alloy or has vacancies, but a site needs one whole atom"
            )
    sites = structure.sites
    return {
        "symbols": [site.kind_name for site in sites],
        "positions": [list(site.position) for site in sites],
        "unit": "angstrom",
        "cell": structure.cell if any(structure.pbc) else None,
        "pbc": list(structure.pbc),
        "ghosts": structure.base.attributes.get(GHOSTS, []),
        "elements": {kind.name: kind.symbol for kind in structure.kinds},
    }


def system_of(structure: orm.StructureData, bases: Mapping[str, Basis]) -> System:
    """The system of a structure, with a basis for each kind."""
    return System(bases=bases, **geometry_of(structure))

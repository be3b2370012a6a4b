"""Bases, systems and transformed orbitals, as files of their own or as groups in others."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import h5py
import numpy as np

from aiida_liberi.engine.basis import Basis, Shell
from aiida_liberi.engine.results import Transforms
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.formats.hdf5.container import (
    File,
    creating,
    get_array,
    get_json,
    put_arrays,
    put_json,
    reading,
)


def put_shells(group: h5py.Group, shells: Sequence[Shell]) -> None:
    """Write one or more shells into a group."""
    primitives = [np.empty((0, 2)) if shell.primitives is None else shell.primitives for shell in shells]
    sizes = [[shell.l, len(shell.r), len(rows)] for shell, rows in zip(shells, primitives, strict=True)]
    tables = np.vstack([np.column_stack([shell.r, shell.f]) for shell in shells])
    put_arrays(group, {"shells": sizes, "tables": tables, "primitives": np.vstack(primitives)})


def get_shells(group: h5py.Group) -> list[Shell]:
    """Read the shells of a group."""
    l, points, terms = get_array(group, "shells").T
    tables = np.split(get_array(group, "tables"), np.cumsum(points)[:-1])
    primitives = np.split(get_array(group, "primitives"), np.cumsum(terms)[:-1])
    return [
        Shell(order, table[:, 0], table[:, 1], primitives=rows if len(rows) else None)
        for order, table, rows in zip(l, tables, primitives, strict=True)
    ]


def put_basis(group: h5py.Group, basis: Basis) -> None:
    """Write a basis into a group."""
    put_json(group, "metadata", {"name": basis.name, "element": basis.element, "pseudo": basis.pseudo})
    put_shells(group, basis.shells)


def get_basis(group: h5py.Group) -> Basis:
    """Read a basis from a group."""
    return Basis(get_shells(group), **get_json(group, "metadata"))


def put_system(group: h5py.Group, system: System) -> None:
    """Write a system, with its bases, into a group."""
    metadata = {
        "symbols": system.symbols,
        "species": list(system.bases),
        "elements": dict(zip(system.symbols, system.elements, strict=True)),
        "pbc": system.pbc,
        "ghosts": system.ghosts,
    }
    put_json(group, "metadata", metadata)
    put_arrays(
        group,
        {"positions": system.positions, "cell": np.zeros((3, 3)) if system.cell is None else system.cell},
    )
    for n, basis in enumerate(system.bases.values()):
        put_basis(group.create_group(f"basis_{n}"), basis)


def get_system(group: h5py.Group) -> System:
    """Read a system, with its bases, from a group."""
    metadata = get_json(group, "metadata")
    bases = {label: get_basis(group[f"basis_{n}"]) for n, label in enumerate(metadata.pop("species"))}
    return System(
        positions=get_array(group, "positions"), bases=bases, cell=get_array(group, "cell"), **metadata
    )


def put_transforms(group: h5py.Group, transforms: Transforms) -> None:
    """Write transformed orbitals, with their bases, into a group."""
    labels = sorted(transforms.bases)
    put_json(group, "metadata", {"species": labels, "settings": transforms.settings.to_dict()})
    for n, label in enumerate(labels):
        transformed, species = transforms.bases[label], group.create_group(f"species_{n}")
        values = {item.name: getattr(transformed, item.name) for item in fields(transformed)}
        put_basis(species.create_group("basis"), values.pop("basis"))
        put_json(species, "metadata", {name: values.pop(name) for name in ("sbt", "ngrid")})
        put_arrays(species, values)


def get_transforms(group: h5py.Group) -> Transforms:
    """Read transformed orbitals, with their bases, from a group."""
    from aiida_liberi.engine.sbt.orbitals import TransformedBasis

    metadata, bases = get_json(group, "metadata"), {}
    for n, label in enumerate(metadata["species"]):
        species = group[f"species_{n}"]
        arrays: dict[str, Any] = {
            name: get_array(species, name) for name in species if name not in ("basis", "metadata")
        }
        bases[label] = TransformedBasis(
            get_basis(species["basis"]), **arrays, **get_json(species, "metadata")
        )
    return Transforms(bases, Settings(**metadata["settings"]))


def write_basis(target: File, basis: Basis) -> None:
    """Write a basis file."""
    with creating(target, "basis") as file:
        put_basis(file, basis)


def read_basis(source: File) -> Basis:
    """Read a basis file."""
    with reading(source, "basis") as file:
        return get_basis(file)


def read_stored_system(source: File) -> System:
    """Read the system of any file that has one."""
    with reading(source, None) as file:
        return get_system(file["system"])


def write_transforms(target: File, transforms: Transforms) -> None:
    """Write the result of transform-orbitals."""
    with creating(target, "transforms") as file:
        put_transforms(file, transforms)


def read_transforms(source: File) -> Transforms:
    """Read the result of transform-orbitals."""
    with reading(source, "transforms") as file:
        return get_transforms(file)

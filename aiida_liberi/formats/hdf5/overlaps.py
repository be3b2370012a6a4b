"""The HDF5 file that holds the result of build-overlaps."""

import h5py
import numpy as np

from aiida_liberi.engine.overlaps.builder import PairDensity
from aiida_liberi.engine.overlaps.expansion import Expansion
from aiida_liberi.engine.overlaps.grid import RadialGrid, Resolution
from aiida_liberi.engine.overlaps.layout import layout_of
from aiida_liberi.engine.overlaps.pairs import PairList
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.container import (
    File,
    creating,
    get_array,
    get_json,
    put_arrays,
    put_json,
    reading,
)
from aiida_liberi.formats.hdf5.inputs import get_system, get_transforms, put_system, put_transforms


def write_overlaps(target: File, overlaps: Overlaps) -> None:
    """Write the expansions, with the system and the transforms that they were made from."""
    with creating(target, "overlaps") as file:
        put_json(file, "metadata", {"settings": overlaps.settings.to_dict(), **overlaps.summary()})
        put_system(file.create_group("system"), overlaps.system)
        put_transforms(file.create_group("transforms"), overlaps.transforms)
        pairs = overlaps.pairs
        put_arrays(file, {"pairs": np.hstack([pairs.atoms, pairs.cells]), "density_of": overlaps.density_of})
        densities = file.create_group("densities")
        for n, density in enumerate(overlaps.densities):
            _put_density(densities.create_group(str(n)), density)


def read_overlaps(source: File) -> Overlaps:
    """Read and check a whole file."""
    with reading(source, "overlaps") as file:
        table, metadata = get_array(file, "pairs"), get_json(file, "metadata")
        return Overlaps(
            transforms=get_transforms(file["transforms"]),
            settings=Settings(**metadata["settings"]),
            pairs=PairList(get_system(file["system"]), table[:, :2], table[:, 2:]),
            densities=[_get_density(file[f"densities/{n}"]) for n in range(metadata["distinct_pairs"])],
            density_of=get_array(file, "density_of"),
        )


def read_pair(source: File, index: int) -> PairDensity:
    """The expansion of one pair, without the others."""
    with reading(source, "overlaps") as file:
        density_of = get_array(file, "density_of")
        if not 0 <= index < len(density_of):
            raise InputError(f"there is no pair {index}: they run from 0 to {len(density_of) - 1}")
        return _get_density(file[f"densities/{density_of[index]}"])


def _put_density(group: h5py.Group, density: PairDensity) -> None:
    parts = [
        {
            "center": part.center,
            "kmax": part.kmax,
            "norm": part.norm,
            "resolution": vars(part.resolution),
            "edges": part.grid.edges.tolist(),
            "counts": part.grid.counts.tolist(),
        }
        for part in density.parts
    ]
    put_json(group, "metadata", {"shells": density.layout.recipe, "error": density.error, "parts": parts})
    put_arrays(group, {f"part_{n}": part.values for n, part in enumerate(density.parts)})


def _get_density(group: h5py.Group) -> PairDensity:
    metadata = get_json(group, "metadata")
    parts = tuple(
        Expansion(
            grid=RadialGrid(np.array(part.pop("edges")), np.array(part.pop("counts"))),
            resolution=Resolution(**part.pop("resolution")),
            values=get_array(group, f"part_{n}"),
            **part,
        )
        for n, part in enumerate(metadata["parts"])
    )
    return PairDensity(layout_of(*map(tuple, metadata["shells"])), parts, metadata["error"])

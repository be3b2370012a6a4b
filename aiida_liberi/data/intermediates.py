"""The nodes of the first two stages' results."""

import os
from typing import TYPE_CHECKING

from aiida_liberi.data.attributes import system_attributes
from aiida_liberi.data.base import Hdf5Data, SystemData
from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.results import Overlaps, Transforms
from aiida_liberi.engine.settings import names
from aiida_liberi.formats.hdf5.container import get_json, reading, verified
from aiida_liberi.formats.hdf5.inputs import get_basis, get_system, read_transforms

if TYPE_CHECKING:
    import h5py

    from aiida_liberi.engine.overlaps.builder import PairDensity


class TransformsData(Hdf5Data):
    """The spherical Bessel transforms of a basis for each species, from a file of transform-orbitals."""

    KIND = "transforms"

    def __init__(self, path: str | os.PathLike) -> None:
        super().__init__()
        with verified(path, self.KIND) as file:
            settings, bases = get_json(file, "metadata")["settings"], _bases(file)
        attributes = {
            "elements": sorted({basis.element for basis in bases.values() if basis.element}),
            "bases": {label: basis.name for label, basis in bases.items()},
            "basis_names": sorted({basis.name for basis in bases.values()}),
            "basis_digests": sorted({basis.digest for basis in bases.values()}),
            "settings": {name: settings[name] for name in settings if name in _read_by("transform_orbitals")},
        }
        self._take(path, attributes)

    def get_bases(self) -> dict[str, Basis]:
        """The basis of each species."""
        with self.open_hdf5() as handle, reading(handle, self.KIND) as file:
            return _bases(file)

    def get_transforms(self) -> Transforms:
        """The transformed bases."""
        with self.open_hdf5() as handle:
            return read_transforms(handle)


class OverlapsData(SystemData):
    """The expansion of every overlapping pair of atoms, from a file of build-overlaps."""

    KIND = "overlaps"

    def __init__(self, path: str | os.PathLike) -> None:
        super().__init__()
        with verified(path, self.KIND) as file:
            metadata, system = get_json(file, "metadata"), get_system(file["system"])
        own = _read_by("transform_orbitals", "build_overlaps")
        settings = {name: value for name, value in metadata["settings"].items() if name in own}
        self._take(path, {**metadata, **system_attributes(system), "settings": settings})

    def get_pair(self, index: int) -> "PairDensity":
        """The expansion of one pair, without loading the others."""
        from aiida_liberi.formats.hdf5.overlaps import read_pair  # loads Numba

        with self.open_hdf5() as handle:
            return read_pair(handle, index)

    def get_overlaps(self) -> Overlaps:
        """The expansions of all pairs, as the integrate stage takes them."""
        from aiida_liberi.formats.hdf5.overlaps import read_overlaps

        with self.open_hdf5() as handle:
            return read_overlaps(handle)


def _bases(file: "h5py.File") -> dict[str, Basis]:
    labels = get_json(file, "metadata")["species"]
    return {label: get_basis(file[f"species_{n}/basis"]) for n, label in enumerate(labels)}


def _read_by(*stages: str) -> set[str]:
    """The names of the settings that any of these stages reads."""
    return {name for stage in stages for name in names(stage)}

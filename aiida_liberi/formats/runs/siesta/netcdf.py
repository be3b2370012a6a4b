"""``LABEL.nc``, in which ``CDF.Save`` puts a run's matrices, orbitals and pseudopotentials. It is an HDF5 file."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aiida_liberi.engine.common.arrays import IntArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.pseudopotentials.ion_arrays import ArrayTables
from aiida_liberi.formats.runs.binary import Checks
from aiida_liberi.formats.runs.files import read_large
from aiida_liberi.formats.runs.siesta.matrices import (
    SiestaMatrices,
    atom_sizes,
    check_sizes,
    image_count,
    used_translations,
)
from aiida_liberi.formats.runs.siesta.mesh import Mesh
from aiida_liberi.formats.runs.sparse import RYDBERG
from aiida_liberi.machine.capacity import require_memory

if TYPE_CHECKING:
    import h5py

_SIGNATURE = b"\x89HDF"
_UNWRITTEN = 9e36  # netCDF fills a variable with a little more than this until it is written
_ELECTRON_DIGITS = 10  # The count is a sum over the orbitals' populations, with its rounding errors.
_COPIES = 3  # of a variable while it is read


def holds_matrices(path: Path) -> bool:
    """Whether a ``.nc`` file is that of a run, and not that of a species, a grid or another program."""
    try:
        with _opened(path) as file:
            return "SPARSE/H" in file and "BASIS" in file
    except InputError:
        return False


def read_netcdf(path: Path) -> SiestaMatrices:
    """Read the matrices, and the tables of the species."""
    with _opened(path) as file:
        if "SPARSE/H" not in file or "BASIS" not in file:
            raise InputError(
                f"{path}: the file holds no Hamiltonian; SIESTA writes it to LABEL.nc with CDF.Save T and SaveHS T"
            )
        return _content(_Variables(path, file))


@contextmanager
def _opened(path: Path) -> Iterator["h5py.File"]:
    data = read_large(path)
    if data[:4] != _SIGNATURE:
        raise InputError(
            f"{path}: this is not the netCDF-4 file that SIESTA writes with CDF.Save, or it is damaged"
        )
    import h5py

    try:
        with h5py.File(io.BytesIO(data) if isinstance(data, bytes) else path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, IndexError) as error:
        raise InputError(f"{path}: the file is cut off or damaged: {error}") from None


class _Variables(Checks):
    """The variables of an open file."""

    def __init__(self, path: Path, file: "h5py.File") -> None:
        self.name = str(path)
        self.file = file

    def array(self, key: str, *shape: int) -> np.ndarray:
        """A variable that must have this shape, in which -1 stands for any length."""
        found = self.file[key].shape
        if len(found) != len(shape) or any(
            own not in (-1, other) for own, other in zip(shape, found, strict=True)
        ):
            raise self.damaged(f"{key} has the shape {found}")
        return self._read(self.file[key])

    def species(self) -> list[ArrayTables]:
        """The tables of the species, in the order of their numbers."""
        groups = {name: group for name, group in self.file["BASIS"].items() if "ID" in group.attrs}
        numbers = {int(np.ravel(group.attrs["ID"])[0]): name for name, group in groups.items()}
        if sorted(numbers) != list(range(1, len(groups) + 1)):
            raise self.damaged("its species are not numbered from 1 on")
        return [self._tables(name, groups[name]) for _, name in sorted(numbers.items())]

    def _tables(self, label: str, group: "h5py.Group") -> ArrayTables:
        arrays: dict[str, Any] = {key.lower(): value for key, value in group.attrs.items()}
        for key, variable in group.items():
            arrays[key.lower()] = self._read(variable)
            if "delta" in variable.attrs:
                arrays[f"{key.lower()}_delta"] = variable.attrs["delta"]
        return ArrayTables(f"{self.name}:{label}", arrays | {"label": label})

    def _read(self, variable: "h5py.Dataset") -> np.ndarray:
        require_memory(
            8.0 * _COPIES * variable.size, f"{self.name}: {variable.name}", "use a machine with more"
        )
        return np.asarray(variable[()])


def _content(file: _Variables) -> SiestaMatrices:
    positions = file.array("xa", -1, 3)
    counts = file.array("SPARSE/n_col", -1)
    size = len(counts)
    supercell = file.array("nsc", 3).tolist()
    images = image_count(file, supercell)
    counts = file.within(counts, 0, size * images, "the length of a row")
    elements = int(counts.sum())
    hamiltonians = file.array("SPARSE/H", -1, elements)
    check_sizes(file, len(positions), size, len(hamiltonians))
    if (hamiltonians > _UNWRITTEN).all():
        raise InputError(
            f"{file.name}: the Hamiltonian was never written: the run did not finish its SCF cycle, or lacks SaveHS T"
        )
    stored = file.within(file.array("SPARSE/list_col", elements), 1, size * images, "a column") - 1
    ions = file.species()
    return SiestaMatrices(
        sizes=atom_sizes(file, np.append(0, file.array("lasto", len(positions))), size),
        rows=np.repeat(np.arange(size), counts),
        columns=stored % size,
        images=stored // size,
        values=[file.array("SPARSE/S", elements), *hamiltonians],
        density=_density(file, hamiltonians.shape),
        folded=images == 1,
        electrons=round(float(file.array("Qtot", 1)[0]), _ELECTRON_DIGITS),
        temperature=float(file.array("SETTINGS/ElectronicTemperature", 1)[0]) * RYDBERG,
        stored_fermi=_fermi(file),
        mesh=_mesh(file),
        supercell=tuple(supercell),
        cells=used_translations(file, file.array("SPARSE/isc_off", images, 3).ravel(), stored // size),
        cell=file.array("cell", 3, 3).astype(float),
        positions=positions.astype(float),
        labels=[str(ion.arrays["label"]) for ion in ions],
        valences=[ion.valence() for ion in ions],
        species=_species_of_atoms(file, len(positions), len(ions)).tolist(),
        ions=ions,
        transport=b"transi" in np.bytes_(file.file.attrs.get("method", b"")).lower(),
    )


def _species_of_atoms(file: _Variables, atoms: int, kinds: int) -> IntArray:
    return file.within(file.array("BASIS/basis", atoms), 1, kinds, "a species") - 1


def _density(file: _Variables, shape: tuple[int, ...]) -> list[np.ndarray]:
    fits = "SPARSE/DM" in file.file and file.file["SPARSE/DM"].shape == shape
    return list(file.array("SPARSE/DM", *shape)) if fits else []


def _fermi(file: _Variables) -> float:
    fermi = float(file.array("Ef", -1)[0]) if "Ef" in file.file else 0.0
    return 0.0 if _UNWRITTEN < fermi < 2 * _UNWRITTEN else fermi * RYDBERG


def _mesh(file: _Variables) -> Mesh | None:
    if "SETTINGS/BZ" not in file.file:
        return None
    return Mesh.of(file.array("SETTINGS/BZ", 3, 3), file.array("SETTINGS/BZ_displ", 3))

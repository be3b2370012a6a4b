"""The nodes of density matrices, of their contractions with the integrals, and of RI factors."""

import os
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.data.attributes import result_attributes
from aiida_liberi.data.base import Hdf5Data, SystemData
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.arrays import read_array, write_arrays
from aiida_liberi.formats.hdf5.container import get_json, verified
from aiida_liberi.formats.hdf5.inputs import get_system

ENERGIES = ("coulomb_energy", "exchange_energy")


class DensityData(Hdf5Data):
    """A density matrix in the standard order, as (n, n), or as (nk, n, n) with `kmesh`.

    One more axis in front holds several densities, such as one for each spin.
    """

    KIND = "density"

    def __init__(self, density: ArrayLike, kmesh: Sequence[int] | None = None) -> None:
        super().__init__()
        array = _finite(density)
        if kmesh is not None and (np.shape(kmesh) != (3,) or not all(isinstance(n, Integral) for n in kmesh)):
            raise InputError(f"kmesh must be three whole numbers, not {kmesh!r}")
        mesh = None if kmesh is None else [int(n) for n in kmesh]
        self._write(
            lambda file: write_arrays(file, self.KIND, {"density": array}, {"kmesh": mesh}),
            {"shape": list(array.shape), "complex": np.iscomplexobj(array), "kmesh": mesh},
        )

    @property
    def kmesh(self) -> list[int] | None:
        """The k mesh, or None for a molecule or the Γ point."""
        return self.base.attributes.get("kmesh")

    def get_array(self, index: Any = ...) -> np.ndarray:
        """The density, or the slice `index` of it. Only that slice is read from the file."""
        with self.open_hdf5() as handle:
            return read_array(handle, "density", index)


class ArraysData(SystemData):
    """A node made from an integrate job's file of named arrays, which are in the standard order."""

    def __init__(self, path: str | os.PathLike) -> None:
        super().__init__()
        with verified(path, self.KIND) as file:
            arrays = file["arrays"]
            attributes = {
                **result_attributes(get_system(file["system"]), get_json(file, "metadata")),
                **{name: arrays[name][()].tolist() for name in ENERGIES if name in arrays},
                "shapes": {name: list(arrays[name].shape) for name in arrays},
            }
        self._take(path, attributes)

    @property
    def names(self) -> list[str]:
        """The names of the arrays."""
        return sorted(self.base.attributes.get("shapes"))

    def get_array(self, name: str, index: Any = ...) -> np.ndarray:
        """The array of this name, or the slice `index` of it. Only that slice is read from the file."""
        with self.open_hdf5() as handle:
            return read_array(handle, name, index)


class ContractionData(ArraysData):
    """The Coulomb and exchange matrices of a density D.

    The arrays are `J`, `K`, `coulomb_energy` = ½ tr(DJ) and `exchange_energy` = ½ tr(DK). With forces there
    are also `dJ` and `dK`, the gradients of those energies with respect to the atoms' positions. With the
    stress there are also `coulomb_stress` and `exchange_stress`, as `jk_gradient` defines them.
    """

    KIND = "jk"

    def get_jk(self, convention: str = "standard") -> tuple[np.ndarray, np.ndarray]:
        """J and K in the order of `convention`, each in the shape of the density."""
        order = Convention(self.get_system(), convention)
        return order.apply(self.get_array("J")), order.apply(self.get_array("K"))


class FactorData(ArraysData):
    """The factor `B` of the resolution of the identity (RI).

    (ab|cd) ≈ Σ_P B[P, ab] B[P, cd], where ab runs over the pairs of functions with a ≥ b.
    """

    KIND = "factor"

    def get_factor(self, convention: str = "standard") -> np.ndarray:
        """B as (auxiliary functions, n(n + 1)/2), the layout of PySCF's density fitting."""
        order, factor = Convention(self.get_system(), convention), self.get_array("B")
        return factor if order.is_standard else order.apply_packed(factor)


def _finite(density: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(density, dtype=complex if np.iscomplexobj(density) else float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the density must be an array of numbers: {error}") from None
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        raise InputError(f"the density must be one or more square matrices, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError("the density must be finite, but holds a NaN or an infinity")
    return array

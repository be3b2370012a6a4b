"""liberi.transform_orbitals: the spherical Bessel transforms of all the bases of a system."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import CalcJobProcessSpec

from aiida_liberi.calculations.base import StageCalculation
from aiida_liberi.calculations.labels import by_species
from aiida_liberi.calculations.parser import StageParser
from aiida_liberi.data import BasisData, TransformsData
from aiida_liberi.data.base import Hdf5Data
from aiida_liberi.errors import InputError
from aiida_liberi.stages.program import workdir


class TransformOrbitalsCalculation(StageCalculation):
    """Transform each species' basis. The result does not depend on the geometry."""

    STAGE = "transform_orbitals"

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input_namespace("bases", valid_type=BasisData, dynamic=True, help="The basis of each kind.")
        spec.output("transforms", valid_type=TransformsData, help="The transformed orbitals.")

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        if not inputs.get("bases"):
            raise InputError("bases is empty, but needs a BasisData for each kind")

    def describe(self) -> tuple[dict[str, Any], dict[str, Hdf5Data]]:
        bases = by_species(self.inputs.bases)
        return {"bases": list(bases)}, {workdir.basis_file(n): node for n, node in enumerate(bases.values())}

    def resources(self) -> dict[str, Any]:
        return {"workers": 1}  # the stage has no tasks to share out


class TransformOrbitalsParser(StageParser):
    """Stores the transformed orbitals."""

    def results(self, folder: Path, report: dict[str, Any]) -> dict[str, orm.Data]:
        return {"transforms": TransformsData(folder / workdir.RESULT)}

"""liberi.build_overlaps: the expansion of every overlapping pair of atoms."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import CalcJobProcessSpec

from aiida_liberi.calculations.base import StageCalculation
from aiida_liberi.calculations.parser import StageParser
from aiida_liberi.data import OverlapsData, TransformsData
from aiida_liberi.data.base import Hdf5Data
from aiida_liberi.data.structure import geometry_of, system_of
from aiida_liberi.stages.program import workdir


class BuildOverlapsCalculation(StageCalculation):
    """Expand the products of the orbitals of each pair of atoms. The result does not depend on ω."""

    STAGE = "build_overlaps"

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input(
            "structure", valid_type=orm.StructureData, help="The atoms. With any pbc, it is a crystal."
        )
        spec.input("transforms", valid_type=TransformsData, help="The transformed orbitals of every kind.")
        spec.output("overlaps", valid_type=OverlapsData, help="The expansions.")

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        system_of(inputs["structure"], inputs["transforms"].get_bases())

    def describe(self) -> tuple[dict[str, Any], dict[str, Hdf5Data]]:
        return {"geometry": geometry_of(self.inputs.structure)}, {workdir.TRANSFORMS: self.inputs.transforms}


class BuildOverlapsParser(StageParser):
    """Stores the overlaps."""

    def results(self, folder: Path, report: dict[str, Any]) -> dict[str, orm.Data]:
        return {"overlaps": OverlapsData(folder / workdir.RESULT)}

"""liberi.integrate: the integrals of the basis or of chosen orbitals, J and K, or an RI factor."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJobProcessSpec

from aiida_liberi.calculations.base import settings_of
from aiida_liberi.calculations.labels import by_species, port_name
from aiida_liberi.calculations.parser import StageParser
from aiida_liberi.calculations.resumable import ResumableCalculation
from aiida_liberi.data import (
    BasisData,
    ContractionData,
    DensityData,
    FactorData,
    IntegralsData,
    OrbitalIntegralsData,
    OrbitalsData,
    OverlapsData,
)
from aiida_liberi.data.base import Hdf5Data
from aiida_liberi.data.query import RESULTS
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.chosen import checked_blocks
from aiida_liberi.formats.hdf5.inputs import read_basis
from aiida_liberi.stages.integrate.modes import Mode
from aiida_liberi.stages.program import workdir
from aiida_liberi.stages.program.runners import ORBITALS_FILE

MODE_INPUTS = ("derivatives", "density", "forces", "stress", "auxiliary", "auto_auxiliary", "orbitals")


class IntegrateCalculation(ResumableCalculation):
    """Integrate over the overlaps. The inputs choose which one of the results comes out."""

    STAGE = "integrate"

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input("overlaps", valid_type=OverlapsData, help="The result of build-overlaps.")
        spec.input("density", valid_type=DensityData, required=False, help="Give J and K of this density.")
        spec.input(
            "orbitals", valid_type=OrbitalsData, required=False, help="Give the integrals of these orbitals."
        )
        for name, text in {
            "derivatives": "Store the derivatives of the integrals too.",
            "forces": "With a density, also give the gradients of the two energies.",
            "stress": "With a density in a crystal, also give their gradients and their stresses.",
            "auto_auxiliary": "Use the resolution of the identity, with an auxiliary basis made by the job.",
        }.items():
            spec.input(name, valid_type=orm.Bool, default=lambda: orm.Bool(False), help=text)
        spec.input_namespace(
            "auxiliary",
            valid_type=BasisData,
            dynamic=True,
            required=False,
            help="Use the resolution of the identity, with this auxiliary basis for each kind.",
        )
        spec.input(
            "blocks",
            valid_type=(orm.List, orm.Str),
            required=False,
            help="Compute only these blocks, as rows of four atoms (in a crystal followed by the nine "
            'numbers of `cells`), or "telling" for a sample. The set is marked as partial.',
        )
        spec.output("integrals", valid_type=IntegralsData, required=False, help="The integrals.")
        spec.output(
            "jk", valid_type=ContractionData, required=False, help="With a density: J, K and energies."
        )
        spec.output(
            "orbital_integrals",
            valid_type=OrbitalIntegralsData,
            required=False,
            help="With orbitals: (pq|rs).",
        )
        spec.output("factor", valid_type=FactorData, required=False, help="RI with no density: the factor B.")
        spec.output_namespace(
            "auxiliary",
            valid_type=BasisData,
            dynamic=True,
            required=False,
            help="The bases of auto_auxiliary.",
        )

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        mode, system = mode_of(inputs), inputs["overlaps"].get_system()
        mode.check(system, settings_of(inputs, cls.STAGE))
        if (blocks := _blocks_of(inputs)) is not None:
            if mode.result != "integrals":
                raise InputError(
                    "blocks chooses among stored integrals, so it takes no density or auxiliary basis, and no orbitals"
                )
            checked_blocks(system, blocks)

    def describe(self) -> tuple[dict[str, Any], dict[str, Hdf5Data]]:
        inputs, auxiliary = self.inputs, by_species(self.inputs.get("auxiliary"))
        files = {workdir.basis_file(n): node for n, node in enumerate(auxiliary.values())}
        files[workdir.OVERLAPS], density = inputs.overlaps, inputs.get("density")
        if density:
            files[workdir.DENSITY] = density
        if "orbitals" in inputs:
            files[ORBITALS_FILE] = inputs.orbitals
        entries = {
            "result": mode_of(inputs).result,
            "blocks": _blocks_of(inputs),
            "derivatives": inputs.derivatives.value,
            "forces": inputs.forces.value,
            "stress": inputs.stress.value,
            "kmesh": density.kmesh if density else None,
            "auxiliary": "auto" if inputs.auto_auxiliary else list(auxiliary) or None,
        }
        return entries, files

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        info = super().prepare_for_submission(folder)
        if self.inputs.auto_auxiliary:
            info.retrieve_temporary_list = [workdir.RESULT, workdir.fitted_file("*")]
        return info


def mode_of(inputs: Mapping[str, Any]) -> Mode:
    """The `Mode` that a process's inputs ask for: integrals of the basis or of orbitals, J and K, or a fit."""
    density, auxiliary = inputs.get("density"), by_species(inputs.get("auxiliary"))
    if auxiliary and inputs.get("auto_auxiliary"):
        raise InputError("give auxiliary or auto_auxiliary, not both")
    return Mode(
        derivatives=bool(inputs.get("derivatives")),
        density=density.get_array() if density else None,
        kmesh=density.kmesh if density else None,
        forces=bool(inputs.get("forces")),
        stress=bool(inputs.get("stress")),
        auxiliary="auto" if inputs.get("auto_auxiliary") else list(auxiliary) or None,
        orbitals=inputs["orbitals"].get_array() if inputs.get("orbitals") else None,
    )


def _blocks_of(inputs: Mapping[str, Any]) -> list[Any] | str | None:
    node = inputs.get("blocks")
    return None if node is None else node.get_list() if isinstance(node, orm.List) else node.value


class IntegrateParser(StageParser):
    """Stores the result, and the auxiliary bases that the job made."""

    def results(self, folder: Path, report: dict[str, Any]) -> dict[str, orm.Data]:
        results: dict[str, orm.Data] = {report["result"]: RESULTS[report["result"]](folder / workdir.RESULT)}
        for n, species in enumerate(sorted(report["auxiliary"]) if self.node.inputs.auto_auxiliary else ()):
            results[f"auxiliary.{port_name(species)}"] = BasisData(
                read_basis(folder / workdir.fitted_file(n))
            )
        return results

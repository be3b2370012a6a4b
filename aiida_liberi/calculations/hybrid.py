"""liberi.hybrid as a job: a hybrid functional on top of a finished run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import CalcJobProcessSpec

from aiida_liberi.calculations.base import validator
from aiida_liberi.calculations.parser import StageParser
from aiida_liberi.calculations.resumable import ResumableCalculation
from aiida_liberi.data import HybridData, OverlapsData, RunData
from aiida_liberi.data.base import Hdf5Data
from aiida_liberi.data.runs import bands_nodes
from aiida_liberi.errors import InputError
from aiida_liberi.stages.hybrid.options import TIGHTEST_FIT, HybridOptions
from aiida_liberi.stages.program import workdir
from aiida_liberi.stages.program.runners import RUN_FILE


class HybridCalculation(ResumableCalculation):
    """Correct the run's Hamiltonian, once or to self-consistency."""

    STAGE = "hybrid"

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input("run", valid_type=RunData, help="The finished LDA or GGA run, with or without +U.")
        spec.input(
            "overlaps",
            valid_type=OverlapsData,
            required=False,
            help="The result of build-overlaps for its system. Only a tolerance that takes exact integrals uses "
            "them, and the job builds them if they are not given.",
        )
        spec.input(
            "parameters",
            valid_type=orm.Dict,
            default=lambda: orm.Dict(),
            validator=validator(lambda node: HybridOptions.from_dict(node.get_dict())),
            help="The functional, the k mesh and the other options of the hybrid, by name.",
        )
        spec.output("hybrid", valid_type=HybridData, help="The gap, the new Hamiltonian and the rest.")
        spec.output("bands", valid_type=orm.BandsData, help="The hybrid's bands, in eV.")
        spec.output("bands_before", valid_type=orm.BandsData, help="The run's own bands, in eV.")

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise `InputError` unless any overlaps belong to the run."""
        nodes = [inputs[name] for name in ("run", "overlaps") if name in inputs]
        if len({node.base.attributes.get("system_digest") for node in nodes}) > 1:
            raise InputError("the overlaps belong to other atoms, positions or orbitals than the run")

    def describe(self) -> tuple[dict[str, Any], dict[str, Hdf5Data]]:
        """The options for job.json, the file of the run, and that of the overlaps if they may be used."""
        options = HybridOptions.from_dict(self.inputs.parameters.get_dict())
        files = {RUN_FILE: self.inputs.run}
        if "overlaps" in self.inputs and (options.tolerance is None or options.tolerance < TIGHTEST_FIT):
            files[workdir.OVERLAPS] = self.inputs.overlaps
        return {"parameters": options.to_dict(), "overlaps": workdir.OVERLAPS in files}, files


class HybridParser(StageParser):
    """Stores the result, and its bands along the standard path."""

    def results(self, folder: Path, report: dict[str, Any]) -> dict[str, orm.Data]:
        """The nodes `hybrid`, `bands` and `bands_before`."""
        node = HybridData(folder / workdir.RESULT)
        return {"hybrid": node, **bands_nodes(node.get_system(), node.get_bands())}

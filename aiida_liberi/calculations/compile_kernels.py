"""The job by which `aiida-liberi setup --code` compiles the kernels on a compute node."""

from typing import Any

from aiida import orm
from aiida.engine import CalcJobProcessSpec, ExitCode

from aiida_liberi.calculations.base import StageCalculation
from aiida_liberi.calculations.parser import StageParser
from aiida_liberi.data.base import Hdf5Data


class CompileCalculation(StageCalculation):
    """Compile every kernel for the processor that the job lands on. Its only output is the report."""

    STAGE = "compile"
    PROGRAM = "aiida_liberi.api.warm_up"

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input(
            "integrals_only",
            valid_type=orm.Bool,
            default=lambda: orm.Bool(False),
            help="Leave out the kernels that only hybrid functionals need.",
        )
        options: Any = spec.inputs.get_port("metadata.options")
        del options["parser_name"]  # this job is not public, so neither it nor its parser has an entry point

    def describe(self) -> tuple[dict[str, Any], dict[str, Hdf5Data]]:
        return {"integrals_only": self.inputs.integrals_only.value}, {}

    def resources(self) -> dict[str, Any]:
        return {"workers": 1}

    def parse_retrieved_output(self, retrieved_temporary_folder: str | None = None) -> ExitCode:
        parser = _ReportParser(self.node)
        exit_code = parser.parse(retrieved_temporary_folder)
        self.out_many(dict(parser.outputs))
        return exit_code


class _ReportParser(StageParser):
    HAS_RESULT = False

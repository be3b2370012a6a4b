"""liberi.hubbard: the Slater integrals, U, J and the U matrix of one shell."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction

from aiida_liberi.api.hubbard import for_integrals, from_integrals, harmonic_rows, lone_shell
from aiida_liberi.calculations.base import settings_of, validator
from aiida_liberi.calculations.integrate import MODE_INPUTS
from aiida_liberi.data import IntegralsData
from aiida_liberi.data.query import RESULTS
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.workflows.eri import EriWorkChain
from aiida_liberi.workflows.inputs import checked_system
from aiida_liberi.workflows.jobs import check_jobs


class HubbardWorkChain(EriWorkChain):
    """Compute the integrals of a lone atom that has one shell, and project them on Slater's F^k.

    The tolerance is about the F^k, so the jobs get a tighter one. Bare values are not those of a solid.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        for name in MODE_INPUTS:
            del spec.inputs[name]
        for name in {*RESULTS, "auxiliary"} - {"integrals"}:
            del spec.outputs[name]
        for name, default, text in (
            ("harmonics", "real", "Those of the U matrix: real or complex."),
            ("convention", "standard", "The order and signs of real harmonics."),
        ):
            spec.input(name, valid_type=orm.Str, default=lambda default=default: orm.Str(default), help=text)
        spec.inputs.validator = validator(_check)
        spec.output("hubbard", valid_type=orm.Dict, help="l, F0, F2..., U, J and error_estimate, in hartree.")
        spec.output("matrix", valid_type=orm.ArrayData, help="U[a, b, c, d] = <ab|v|cd>, in hartree.")

    @classmethod
    def get_builder_from_protocol(cls, structure: Any, *arguments: Any, **options: Any) -> ProcessBuilder:
        """The builder of `EriWorkChain`. In place of a structure it takes a shell too, as `liberi.hubbard` does."""
        atom = structure if isinstance(structure, orm.StructureData | System) else lone_shell(structure)
        return super().get_builder_from_protocol(atom, *arguments, **options)

    @property
    def settings(self) -> Settings:
        return for_integrals(checked_system(self.inputs), settings_of(self.inputs))

    def results(self) -> ExitCode | None:
        if (last := self.ctx.integrate).is_finished_ok:
            self.out_many(
                hubbard_parameters(last.outputs.integrals, self.inputs.harmonics, self.inputs.convention)
            )
        return super().results()


@calcfunction
def hubbard_parameters(
    integrals: IntegralsData, harmonics: orm.Str, convention: orm.Str
) -> dict[str, orm.Data]:
    """The parameters of a shell, from its integrals."""
    error = integrals.base.attributes.get("error_estimate")
    result = from_integrals(
        integrals.get_system(), integrals.get_array(), error, harmonics.value, convention.value
    )
    slater = {f"F{k}": value for k, value in result.F.items()}
    numbers = {"l": result.l, **slater, "U": result.U, "J": result.J, "error_estimate": result.error_estimate}
    return {"hubbard": orm.Dict(numbers), "matrix": orm.ArrayData(result.matrix)}


def _check(inputs: Mapping[str, Any]) -> None:
    atom = checked_system(inputs)
    for_integrals(atom, settings_of(inputs))
    harmonic_rows(atom, inputs["harmonics"].value, inputs["convention"].value)
    check_jobs(inputs)

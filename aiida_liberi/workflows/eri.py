"""liberi.eri: the three stages, from a structure and its bases."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, WorkChain

from aiida_liberi.calculations import (
    BuildOverlapsCalculation,
    IntegrateCalculation,
    TransformOrbitalsCalculation,
)
from aiida_liberi.calculations.base import settings_of, validator
from aiida_liberi.calculations.integrate import MODE_INPUTS, mode_of
from aiida_liberi.calculations.node import leave_cache
from aiida_liberi.calculations.resources import runs_here
from aiida_liberi.data.query import RESULTS
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.stages.dry_run.needs import check_limits
from aiida_liberi.stages.protocols import settings_from
from aiida_liberi.workflows.inputs import (
    builder_of,
    checked_system,
    code_of,
    option_inputs,
    override,
    stage_inputs,
    system_inputs,
)
from aiida_liberi.workflows.jobs import (
    cause_of,
    check_jobs,
    clean_workdirs,
    define_jobs,
    jobs_of,
    warnings_of,
)
from aiida_liberi.workflows.restart import IntegrateWorkChain


class StagesWorkChain(WorkChain):
    """The steps that lead to the overlaps, for WorkChains that go on to a last job of their own.

    A subclass calls `define_jobs`, and starts its outline with `transform_orbitals`, `build_overlaps` and
    `inspect_overlaps`. The overlaps are then `self.ctx.build_overlaps.outputs.overlaps`.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_outputs(TransformOrbitalsCalculation, include=("transforms",))
        spec.expose_outputs(BuildOverlapsCalculation, include=("overlaps",))
        spec.exit_code(410, "ERROR_TRANSFORM_ORBITALS_FAILED", "transform-orbitals failed: {cause}")
        spec.exit_code(411, "ERROR_BUILD_OVERLAPS_FAILED", "build-overlaps failed: {cause}")

    @property
    def settings(self) -> Settings:
        """The settings of all stages."""
        return settings_of(self.inputs)

    def transform_orbitals(self) -> ToContext:
        inputs = self._job_inputs("transform_orbitals", bases=self.inputs.bases)
        return ToContext(transform_orbitals=self.submit(TransformOrbitalsCalculation, **inputs))

    def build_overlaps(self) -> ToContext | ExitCode:
        last = self.ctx.transform_orbitals
        if not last.is_finished_ok:
            return self._failure(last, self.exit_codes.ERROR_TRANSFORM_ORBITALS_FAILED)
        self.out("transforms", last.outputs.transforms)
        inputs = self._job_inputs("build_overlaps", structure=self.inputs.structure)
        return ToContext(
            build_overlaps=self.submit(BuildOverlapsCalculation, transforms=last.outputs.transforms, **inputs)
        )

    def inspect_overlaps(self) -> ExitCode | None:
        last = self.ctx.build_overlaps
        if not last.is_finished_ok:
            return self._failure(
                last, self.exit_codes.ERROR_BUILD_OVERLAPS_FAILED, self.ctx.transform_orbitals
            )
        self.out("overlaps", last.outputs.overlaps)
        return None

    def _job_inputs(self, stage: str, **nodes: Any) -> dict[str, Any]:
        """The inputs of a stage's job: its code, settings and options, and `nodes`."""
        return {**stage_inputs(self.inputs, stage, self.settings), **nodes}

    def _finish(self) -> None:
        """After a success, report the jobs' warnings and remove their work directories."""
        for warning in warnings_of(self.node):
            self.report(f"warning: {warning}")
        if self.inputs.clean_workdir:
            clean_workdirs(self.node)

    def _failure(
        self, node: orm.ProcessNode, code: ExitCode, source: orm.CalcJobNode | None = None
    ) -> ExitCode:
        """The exit code `code`, with the cause for which the process `node` failed.

        `source` is the job that made the input of `node`. If that input was damaged, it leaves the cache.
        """
        corrupt = IntegrateCalculation.exit_codes.ERROR_CORRUPT_INPUT.status
        if source is not None and any(job.exit_status == corrupt for job in jobs_of(node)[-1:]):
            leave_cache(source)
        return code.format(cause=cause_of(node))


class EriWorkChain(StagesWorkChain):
    """Transform the orbitals, build the overlaps, and integrate."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_jobs(spec)
        spec.expose_inputs(IntegrateCalculation, include=MODE_INPUTS)
        spec.expose_inputs(IntegrateWorkChain, include=("max_iterations",))
        spec.inputs.validator = validator(_check)
        spec.outline(
            cls.transform_orbitals, cls.build_overlaps, cls.inspect_overlaps, cls.integrate, cls.results
        )
        spec.expose_outputs(IntegrateCalculation, include=(*RESULTS, "auxiliary", "report"))
        spec.exit_code(412, "ERROR_INTEGRATE_FAILED", "integrate failed: {cause}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | System,
        bases: Any = None,
        protocol: str = "balanced",
        *,
        code: orm.AbstractCode | str | None = None,
        settings: Mapping[str, Any] | orm.Dict | None = None,
        options: Mapping[str, Any] | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder that is ready to run.

        Parameters
        ----------
        structure
            The atoms. A `System` brings its own bases.
        bases
            One name for all kinds, such as ``"gpaw:dzp"``; or for each kind or element a `BasisData`,
            a `Basis`, a file, a name, a `SinglefileData`, or that and a selection: ``(node, "s2p2d1")``.
        protocol
            ``fast``, ``balanced`` or ``stringent``: a tolerance of 1e-4, 1e-6 or 1e-8.
        code
            A code or its label. By default this Python on this machine, which is registered if need be.
        settings
            Settings by name, which override the protocol. A node with a tolerance is linked as it is.
        options
            `metadata.options` for the jobs.
        overrides
            Any inputs, nested as the builder's are, which are applied last: ``{"settings": {"omega": 0.11}}``.
        """
        given = settings.get_dict() if isinstance(settings, orm.Dict) else dict(settings or {})
        chosen = settings_from(protocol, given)
        builder: Any = builder_of(cls, {**system_inputs(structure, bases), **option_inputs(options)})
        builder.code = code_of(code)
        whole = isinstance(settings, orm.Dict) and "tolerance" in given
        builder.settings = settings if whole else orm.Dict(chosen.to_dict())
        override(builder, overrides)
        return builder

    def integrate(self) -> ToContext:
        mode = {name: self.inputs[name] for name in MODE_INPUTS if name in self.inputs}
        overlaps = self.ctx.build_overlaps.outputs.overlaps
        inputs = {
            "integrate": self._job_inputs("integrate", overlaps=overlaps, **mode),
            "max_iterations": self.inputs.max_iterations,
            "metadata": {"call_link_label": "integrate"},
        }
        return ToContext(integrate=self.submit(IntegrateWorkChain, **inputs))

    def results(self) -> ExitCode | None:
        last = self.ctx.integrate
        if not last.is_finished_ok:
            return self._failure(last, self.exit_codes.ERROR_INTEGRATE_FAILED, self.ctx.build_overlaps)
        self.out_many(self.exposed_outputs(last, IntegrateCalculation))
        self._finish()
        return None


def _check(inputs: Mapping[str, Any]) -> None:
    system, settings, mode = checked_system(inputs), settings_of(inputs), mode_of(inputs)
    mode.check(system, settings)
    check_limits(system, settings, mode, here=runs_here(inputs["code"].computer))
    check_jobs(inputs)

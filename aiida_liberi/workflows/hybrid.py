"""liberi.hybrid: from a finished LDA or GGA run to the bands of a hybrid functional."""

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, calcfunction, if_
from numpy.typing import ArrayLike

from aiida_liberi.calculations import (
    BuildOverlapsCalculation,
    HybridCalculation,
    TransformOrbitalsCalculation,
)
from aiida_liberi.calculations.base import validator
from aiida_liberi.data import HybridData, RunData, structure_of
from aiida_liberi.data.attributes import system_digest
from aiida_liberi.data.runs import bands_nodes
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError, InputWarning, LiberiError
from aiida_liberi.stages.hybrid.options import HybridOptions, HybridPlan
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.workflows.eri import StagesWorkChain
from aiida_liberi.workflows.hybrid_job import HybridJobWorkChain
from aiida_liberi.workflows.inputs import basis_nodes, builder_of, checked_system, code_of, option_inputs
from aiida_liberi.workflows.jobs import check_jobs, define_jobs

if TYPE_CHECKING:
    from aiida_liberi.dft.run import Run

HYBRID_JOBS = (TransformOrbitalsCalculation, BuildOverlapsCalculation, HybridCalculation)


class HybridWorkChain(StagesWorkChain):
    """Transform the orbitals and build the overlaps, unless told to skip that, and run the hybrid's job."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_hybrid(spec)
        spec.expose_inputs(HybridJobWorkChain, include=("max_iterations",))
        spec.input(
            "kpoints",
            valid_type=orm.KpointsData,
            required=False,
            help="A list of k points for `bands` and `bands_before`, in place of the standard path.",
        )
        spec.input(
            "skip_unused_overlaps",
            valid_type=orm.Bool,
            default=lambda: orm.Bool(False),
            help="Leave out the first two jobs, and the outputs `transforms` and `overlaps`, unless the tolerance "
            "takes exact integrals. In a large cell those jobs cost more than the hybrid.",
        )
        spec.inputs.validator = validator(_check)
        spec.outline(
            cls.setup,
            if_(cls.should_build_overlaps)(cls.transform_orbitals, cls.build_overlaps, cls.inspect_overlaps),  # type: ignore[arg-type]
            cls.solve,
            cls.results,
        )
        spec.expose_outputs(HybridCalculation, include=("hybrid", "bands", "bands_before", "report"))
        spec.outputs["transforms"].required = False
        spec.outputs["overlaps"].required = False
        spec.exit_code(414, "ERROR_HYBRID_FAILED", "The hybrid job failed: {cause}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        run: "Run | RunData | str | os.PathLike",
        functional: str = "hse06",
        *,
        parameters: Mapping[str, Any] | orm.Dict | None = None,
        kpoints: ArrayLike | None = None,
        code: orm.AbstractCode | str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder that is ready to run. The k mesh, the grid and the tolerance are chosen if not given.

        Parameters
        ----------
        run
            A `Run`, its node, or a path that `read_run` takes. A path is read and checked here.
        parameters
            Options of the hybrid by name, such as `kmesh`, `fraction` or `self_consistent`.
        kpoints
            Rows of k points, in reciprocal vectors, for the bands. By default, the standard path.
        code
            A code or its label. By default this Python on this machine, which is registered if need be.
        options
            `metadata.options` for the jobs.
        """
        inputs = protocol_inputs(run, functional, parameters, code, options)
        if kpoints is not None:
            inputs["kpoints"] = kpoints_node(inputs["run"], kpoints)
        return builder_of(cls, inputs)

    @property
    def plan(self) -> HybridPlan:
        """The options of the hybrid, once `setup` has chosen them."""
        return HybridPlan(**self.ctx.parameters)

    @property
    def settings(self) -> Settings:
        """The settings of the first two jobs, which follow from the options of the hybrid."""
        return self.plan.settings()

    def setup(self) -> ExitCode | None:
        """Choose the options that were not given."""
        try:
            self.ctx.parameters = completed_parameters(self.inputs.run, self.inputs.parameters.get_dict())
        except LiberiError as error:
            return self.exit_codes.ERROR_INVALID_PARAMETERS.format(cause=error)
        return None

    def should_build_overlaps(self) -> bool:
        """Whether the hybrid uses the overlaps, or the caller wants them as an output."""
        return self.plan.uses_overlaps or not self.inputs.skip_unused_overlaps.value

    def solve(self) -> ToContext:
        """Submit the hybrid job, inside the WorkChain that resumes it."""
        nodes = {"run": self.inputs.run}
        if self.plan.uses_overlaps:
            nodes["overlaps"] = self.ctx.build_overlaps.outputs.overlaps
        inputs = {
            "hybrid": self._job_inputs("hybrid", parameters=orm.Dict(self.ctx.parameters), **nodes),
            "max_iterations": self.inputs.max_iterations,
            "metadata": {"call_link_label": "hybrid"},
        }
        return ToContext(hybrid=self.submit(HybridJobWorkChain, **inputs))

    def results(self) -> ExitCode | None:
        """Give out the result and its bands. A loop that has not converged is a warning, not a failure."""
        last = self.ctx.hybrid
        if not last.is_finished_ok:
            source = self.ctx.build_overlaps if self.plan.uses_overlaps else None
            return self._failure(last, self.exit_codes.ERROR_HYBRID_FAILED, source)
        outputs = self.exposed_outputs(last, HybridCalculation)
        if "kpoints" in self.inputs:
            outputs |= bands_at(last.outputs.hybrid, self.inputs.kpoints)
        self.out_many(outputs)
        self._finish()
        return None


@calcfunction
def bands_at(hybrid: HybridData, kpoints: orm.KpointsData) -> dict[str, orm.BandsData]:
    """`bands` and `bands_before` at some k points. No job reads these, so new points repeat no job."""
    nodes = bands_nodes(hybrid.get_system(), hybrid.get_bands(kpoints.get_kpoints()))
    for node in nodes.values() if kpoints.labels else ():
        node.labels = kpoints.labels
    return nodes


def define_hybrid(spec: Any) -> None:
    """Add the inputs of a WorkChain that runs hybrid jobs: `run`, `parameters`, and those of `define_jobs`."""
    define_jobs(spec, HYBRID_JOBS)
    del spec.inputs["settings"], spec.inputs["structure_file"]
    spec.expose_inputs(HybridCalculation, include=("run", "parameters"))
    spec.inputs.validator = None
    spec.exit_code(413, "ERROR_INVALID_PARAMETERS", "The parameters do not suit the run: {cause}")


def check_hybrid(inputs: Mapping[str, Any]) -> None:
    """Raise `InputError` unless the inputs of `define_hybrid` go together."""
    if system_digest(checked_system(inputs)) != inputs["run"].base.attributes.get("system_digest"):
        raise InputError("structure and bases must be those of the run: get_builder_from_protocol sets them")
    check_jobs(inputs, HYBRID_JOBS)


def completed_parameters(run: RunData, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The options of the hybrid, with all that `parameters` leaves out chosen for this run."""
    from aiida_liberi.stages.hybrid.planning import completed

    return completed(run.get_run(), HybridOptions.from_dict(parameters)).to_dict()


def hybrid_inputs(
    run: RunData,
    parameters: orm.Dict,
    code: orm.AbstractCode,
    options: Mapping[str, Any] | None,
    cache: bool = True,
    sources: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The inputs of `define_hybrid`. `options` are the jobs', and `sources` the run's orbital files."""
    system = run.get_system()
    return {
        "run": run,
        "parameters": parameters,
        "structure": structure_of(system),
        "bases": basis_nodes(system.bases, sources),
        "code": code,
        **option_inputs(options, cache, [job.STAGE for job in HYBRID_JOBS]),
    }


def protocol_inputs(
    run: "Run | RunData | str | os.PathLike",
    functional: str,
    parameters: Mapping[str, Any] | orm.Dict | None,
    code: orm.AbstractCode | str | None,
    options: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """`hybrid_inputs` from the arguments of `HybridWorkChain.get_builder_from_protocol`, checked."""
    sources = None
    if isinstance(run, str | os.PathLike):
        run, sources = _read(run)
    node = run if isinstance(run, RunData) else RunData(run)
    given = parameters.get_dict() if isinstance(parameters, orm.Dict) else dict(parameters or {})
    chosen = completed_parameters(node, {"functional": functional, **given})
    # A study's recommendation is linked as it is, so that the provenance leads to the study.
    linked = (
        parameters
        if isinstance(parameters, orm.Dict) and orm.Dict(chosen) == parameters
        else orm.Dict(chosen)
    )
    return hybrid_inputs(node, linked, code_of(code), options, sources=sources)


def _read(path: str | os.PathLike) -> tuple[RunData, Mapping[str, Any]]:
    """The node of the checked run at `path`, which keeps its warnings for the report; and its orbital files."""
    from aiida_liberi.stages.hybrid.checking.reading import read_checked

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        loaded = read_checked(path, None, Resources())
    for each in caught:
        warnings.warn(each.message, stacklevel=4)
    doubts = dict.fromkeys(str(each.message) for each in caught if each.category is InputWarning)
    return RunData(loaded.run, doubts), loaded.sources


def kpoints_node(run: RunData, kpoints: ArrayLike) -> orm.KpointsData:
    """The input `kpoints`, from rows in reciprocal vectors."""
    from aiida_liberi.dft.spectra import checked_points

    node = orm.KpointsData()
    node.set_kpoints(checked_points(run.get_system(), kpoints))
    return node


def _check(inputs: Mapping[str, Any]) -> None:
    check_hybrid(inputs)
    if (kpoints := inputs.get("kpoints")) is not None:
        if "kpoints" not in kpoints.get_arraynames():
            raise InputError("kpoints must be a list of points. The k mesh of the density is in `parameters`")
        kpoints_node(inputs["run"], kpoints.get_kpoints())

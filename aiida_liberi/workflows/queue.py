"""The base of all studies: a queue of points, whose jobs run a few at a time and are shared among points."""

from collections.abc import Mapping
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode, WorkChain, append_, while_

from aiida_liberi.calculations import BuildOverlapsCalculation, TransformOrbitalsCalculation
from aiida_liberi.calculations.base import validator
from aiida_liberi.data.query import ANY_RESULT
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError
from aiida_liberi.workflows.inputs import stage_inputs, thawed
from aiida_liberi.workflows.jobs import cause_of, clean_workdirs, jobs_of
from aiida_liberi.workflows.points import job_key, jobs_behind, result_of
from aiida_liberi.workflows.restart import ResumingWorkChain
from aiida_liberi.workflows.verdicts import FORMAT_VERSION

REFERENCE = "reference"

Point = Mapping[str, Any]  # its `name`, its `label` for people, its `place` in the study, and its `stages`

_FIRST_JOBS = {job.STAGE: job for job in (TransformOrbitalsCalculation, BuildOverlapsCalculation)}


class QueueWorkChain(WorkChain):
    """Computes points, and compares each with the point that is named `REFERENCE`.

    A point takes three jobs: transform-orbitals, build-overlaps, and a last one that `LAST` runs. Its `stages`
    hold the settings of each. A subclass gives the other inputs of the last job, and the comparison.

    `ctx.queue` holds the points that are still to be done, and `ctx.jobs` the jobs that have succeeded, by
    `job_key`. A point ends in `ctx.compared`, under its name, or else in `ctx.lost`.
    """

    LAST: ClassVar[type[ResumingWorkChain]]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "max_concurrent",
            valid_type=orm.Int,
            default=lambda: orm.Int(4),
            validator=validator(_check_concurrency),
            help="The most jobs that run at one time.",
        )
        spec.input_namespace(
            "reuse",
            valid_type=orm.Dict,
            dynamic=True,
            required=False,
            help="Earlier `study` outputs. Their jobs are not run again, even with caching off.",
        )
        results = tuple(ANY_RESULT.values())
        spec.output("settings", valid_type=orm.Dict, required=False, help="The recommended settings.")
        spec.output("study", valid_type=orm.Dict, required=False, help="Every point, and the verdict.")
        spec.output("result", valid_type=results, required=False, help="The run at the recommended settings.")
        spec.output(REFERENCE, valid_type=results, required=False, help="The run at higher settings.")
        spec.exit_code(420, "ERROR_REFERENCE_FAILED", "The reference run failed: {cause}")
        spec.exit_code(421, "ERROR_REFERENCE_INACCURATE", "The reference run cannot tell: {cause}")
        spec.exit_code(430, "ERROR_NOT_CONVERGED", "The study has not converged: {cause}")
        spec.exit_code(431, "ERROR_POINT_LOST", "The study is incomplete: {cause}")
        spec.exit_code(432, "ERROR_NOT_CONFIRMED", "The joint choice misses the tolerance: {cause}")

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise `InputError` if the inputs do not go together."""
        for name, study in inputs.get("reuse", {}).items():
            if study.get("format_version") != FORMAT_VERSION or "sweeps" not in study:
                raise InputError(f"reuse.{name} is not the `study` output of a study of this release")

    @classmethod
    def compute(cls) -> Any:
        """The step of an outline that works off the queue."""
        return while_(cls.has_queue)(cls.launch, cls.collect)  # type: ignore[arg-type]

    def last_inputs(self, point: Point) -> dict[str, Any]:
        """The inputs of a point's last job, beside its code, its settings and the overlaps."""
        raise NotImplementedError

    def comparison(self, job: Any) -> orm.Dict:
        """How far the result of a point's last job is from `ctx.reference`. It must have the key `error`."""
        raise NotImplementedError

    def flaw_of(self, job: Any) -> str | None:
        """Why the result of a last job that has succeeded cannot be used all the same, if so."""
        return None

    def start_queue(self) -> None:
        """Begin with no points, and with the jobs of the studies in `reuse`."""
        context = self.ctx
        context.jobs, context.failed = jobs_behind(self.inputs.get("reuse", {}).values()), {}
        context.queue, context.compared, context.lost, context.running = [], {}, [], []
        context.reference = self.inputs.get(REFERENCE)

    def has_queue(self) -> bool:
        """Whether any point is still to be done."""
        return bool(self.ctx.queue)

    def launch(self) -> None:
        """Submit the next jobs that the queue waits for, each once."""
        wanted: dict[str, tuple[Point, str, dict[str, Any]]] = {}
        for point in self.ctx.queue:
            key, stage, inputs = self._next_job(point)
            if key not in self.ctx.jobs and key not in self.ctx.failed:
                wanted.setdefault(key, (point, stage, inputs))
        self.ctx.keys_running, self.ctx.running = list(wanted)[: self.inputs.max_concurrent.value], []
        for key in self.ctx.keys_running:
            self.to_context(running=append_(self._submit(*wanted[key])))

    def collect(self) -> None:
        """Note the jobs that have ended, and compare the points that they complete."""
        for key, process in zip(self.ctx.keys_running, self.ctx.running, strict=True):
            if process.is_finished_ok:
                self.ctx.jobs[key] = jobs_of(process)[-1].uuid
            else:
                self.ctx.failed[key] = cause_of(process)
        self.ctx.queue = [point for point in self.ctx.queue if not self._settle(point)]

    def conclude(self, verdict: Mapping[str, orm.Dict]) -> ExitCode | None:
        """Attach the verdict's nodes as outputs. Returns an exit code unless the study has converged."""
        study = verdict["study"]
        self.out_many(dict(verdict))
        if study["recommended"] is not None:
            self.out("result", orm.load_node(study["recommended"]["result"]))
        if self.inputs.clean_workdir and not study["lost"]:
            clean_workdirs(self.node)
        if study["status"] == "converged":
            return None
        return self.exit_codes[f"ERROR_{study['status'].upper()}"].format(cause=study["message"])

    def _next_job(self, point: Point) -> tuple[str, str, dict[str, Any]]:
        """The key, stage and inputs of the point's first job that is not done, or else of its last."""
        nodes: dict[str, Any] = {"bases": thawed(self.inputs.bases)}
        for stage in (*_FIRST_JOBS, self.LAST._process_class.STAGE):
            inputs = {**stage_inputs(self.inputs, stage, Settings(**point["stages"].get(stage, {}))), **nodes}
            key = job_key(inputs)
            if key not in self.ctx.jobs or stage not in _FIRST_JOBS:
                break
            made = orm.load_node(self.ctx.jobs[key]).outputs
            if stage == "transform_orbitals":
                nodes = {"structure": self.inputs.structure, "transforms": made.transforms}
            else:
                nodes = {"overlaps": made.overlaps, **self.last_inputs(point)}
        return key, stage, inputs

    def _submit(self, point: Point, stage: str, inputs: dict[str, Any]) -> orm.ProcessNode:
        if stage in _FIRST_JOBS:
            return self.submit(_FIRST_JOBS[stage], **inputs)
        # The label goes on the WorkChain, since the cache would copy a job's label to later jobs.
        label = f"{point['label']} ({point['place']})" if point["place"] else point["label"]
        return self.submit(self.LAST, **{stage: inputs}, metadata={"call_link_label": stage, "label": label})

    def _settle(self, point: Point) -> bool:
        """If the point's last job has ended, compare the point or note it as lost, and return True."""
        key, name = self._next_job(point)[0], point["name"]
        if key not in self.ctx.jobs and key not in self.ctx.failed:
            return False
        job: Any = orm.load_node(self.ctx.jobs[key]) if key in self.ctx.jobs else None
        if cause := self.ctx.failed[key] if job is None else self.flaw_of(job):
            self.ctx.lost.append({"point": point["label"], "cause": cause})
            self.report("lost {point}: {cause}".format(**self.ctx.lost[-1]))
        elif name == REFERENCE:
            self.ctx.reference = result_of(job)
        else:
            self.ctx.compared[name] = self.comparison(job)
            self.report(f"{point['label']}: the error is {self.ctx.compared[name]['error']:.1e}")
        return True


def _check_concurrency(node: orm.Int) -> None:
    if node.value < 1:
        raise InputError(f"at least one job must run at a time, not {node.value}")

"""The base of all studies: a queue of points, whose jobs run a few at a time and are shared among points."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from aiida import orm
from aiida.engine import ExitCode, WorkChain, append_, while_

from aiida_liberi.calculations import BuildOverlapsCalculation, TransformOrbitalsCalculation
from aiida_liberi.calculations.base import validator
from aiida_liberi.data.query import ANY_RESULT
from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError
from aiida_liberi.workflows.inputs import stage_inputs, thawed
from aiida_liberi.workflows.jobs import cause_of, clean_workdirs, jobs_of
from aiida_liberi.workflows.points import job_key, jobs_behind
from aiida_liberi.workflows.restart import ResumingWorkChain
from aiida_liberi.workflows.verdicts import FORMAT_VERSION

REFERENCE = "reference"

Point = Mapping[str, Any]  # its `name`, its `label` for people, its `place` in the study, and its `stages`

_QUICK = 60.0  # seconds
_FIRST_JOBS = {job.STAGE: job for job in (TransformOrbitalsCalculation, BuildOverlapsCalculation)}


class QueueWorkChain(WorkChain):
    """Computes points, and compares each with the point that is named `REFERENCE`.

    A point takes three jobs: transform-orbitals, build-overlaps, and a last one that `LAST` runs. Its `stages`
    hold the settings of each, and are empty if it takes only the last. A subclass gives the other inputs of
    the last job, and the comparison.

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
        return while_(cls.has_queue)(cls.advance)  # type: ignore[arg-type]

    def last_inputs(self, point: Point) -> dict[str, Any]:
        """The inputs of a point's last job, beside its code, its settings and the overlaps."""
        raise NotImplementedError

    def comparison(self, result: Any, overlaps: orm.Data | None, report: orm.Dict) -> orm.Dict:
        """How far a point's result is from `ctx.reference`, under the key `error`. The rest is of its job."""
        raise NotImplementedError

    def flaw_of(self, report: orm.Dict) -> str | None:
        """If the report of a last job that has succeeded shows that its result is of no use: why."""
        return None

    def start_queue(self) -> None:
        """Begin with no points, and with the jobs of the studies in `reuse`."""
        context = self.ctx
        context.jobs, context.failed = jobs_behind(self.inputs.get("reuse", {}).values()), {}
        context.queue, context.compared, context.lost = [], {}, []
        context.running, context.keys_running, context.tried_once = [], [], []
        context.reference = self.inputs.get(REFERENCE)

    def has_queue(self) -> bool:
        """Whether any point is still to be done."""
        return bool(self.ctx.queue)

    def advance(self) -> None:
        """Take note of the jobs that have ended, and submit the next ones that the queue waits for, each once.

        This is one step and not two, since AiiDA's bookkeeping for a step costs as much as a small job.
        """
        self._collect()
        self.ctx.queue = [point for point in self.ctx.queue if not self._settle(point)]
        wanted: dict[str, Point] = {}
        for point in self.ctx.queue:
            wanted.setdefault(self._next_job(point).key, point)
        self.ctx.keys_running = list(wanted)[: self.inputs.max_concurrent.value]
        for key in self.ctx.keys_running:
            self.to_context(running=append_(self._submit(wanted[key])))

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

    @cached_property
    def _known(self) -> dict[str, Any]:
        """Saves queries: each point's `_Job` by its name, and each finished job's outputs by its key."""
        return {}

    def _outputs_of(self, key: str) -> dict[str, Any]:
        """The outputs of a job that has succeeded, by label."""
        if key not in self._known:
            job = orm.load_node(self.ctx.jobs[key])
            self._known[key] = job.base.links.get_outgoing().nested()
        return self._known[key]

    def _next_job(self, point: Point) -> "_Job":
        """The point's first job that has not succeeded, or else its last."""
        job = self._known.get(point["name"]) or self._first_job(point)
        while job.key in self.ctx.jobs and job.stage in _FIRST_JOBS:
            made = self._outputs_of(job.key)
            if job.stage == "transform_orbitals":
                job = self._job(
                    point, "build_overlaps", structure=self.inputs.structure, transforms=made["transforms"]
                )
            else:
                job = self._last_job(point, overlaps=made["overlaps"])
        self._known[point["name"]] = job
        return job

    def _first_job(self, point: Point) -> "_Job":
        if not point["stages"]:
            return self._last_job(point)
        return self._job(point, "transform_orbitals", bases=thawed(self.inputs.bases))

    def _last_job(self, point: Point, **nodes: Any) -> "_Job":
        return self._job(point, self.LAST._process_class.STAGE, **nodes, **self.last_inputs(point))

    def _job(self, point: Point, stage: str, **nodes: Any) -> "_Job":
        inputs = {**stage_inputs(self.inputs, stage, Settings(**point["stages"].get(stage, {}))), **nodes}
        return _Job(job_key(inputs), stage, inputs)

    def _submit(self, point: Point) -> orm.ProcessNode:
        """Submit a point's next job.

        The WorkChain that resumes a last job doubles AiiDA's work for it. So a job that is quick goes without,
        and gets that WorkChain only for a second try.
        """
        key, stage, inputs = self._next_job(point)
        if stage in _FIRST_JOBS:
            return self.submit(_FIRST_JOBS[stage], **inputs)
        if self.ctx.reference is not None and self._points_are_quick and key not in self.ctx.tried_once:
            self.ctx.tried_once.append(key)
            node = self.submit(self.LAST._process_class, **inputs)
        else:
            node = self.submit(self.LAST, **{stage: inputs}, metadata={"call_link_label": stage})
        node.label = f"{point['label']} ({point['place']})" if point["place"] else point["label"]
        return node

    def _collect(self) -> None:
        """Sort the processes that have ended into `ctx.jobs` and `ctx.failed`, but for those to be tried again."""
        for key, process in zip(self.ctx.keys_running, self.ctx.running, strict=True):
            bare = isinstance(process, orm.CalcJobNode)
            first_try = bare and key in self.ctx.tried_once
            if first_try:
                process.label = ""  # the cache would copy it to later jobs
            if process.is_finished_ok:
                self.ctx.jobs[key] = (process if bare else jobs_of(process)[-1]).uuid
            elif not (first_try and process.is_failed):
                self.ctx.failed[key] = cause_of(process)
        self.ctx.keys_running, self.ctx.running = [], []

    def _settle(self, point: Point) -> bool:
        """If the point's last job has ended, compare the point or note it as lost, and return True."""
        job, name = self._next_job(point), point["name"]
        if job.key not in self.ctx.jobs and job.key not in self.ctx.failed:
            return False
        outputs = {} if job.key in self.ctx.failed else self._outputs_of(job.key)
        if cause := self.ctx.failed.get(job.key) or self.flaw_of(outputs["report"]):
            self.ctx.lost.append({"point": point["label"], "cause": cause})
            self.report("lost {point}: {cause}".format(**self.ctx.lost[-1]))
            return True
        result = next(outputs[kind] for kind in ANY_RESULT if kind in outputs)
        if name == REFERENCE:
            self.ctx.reference = result
        else:
            self.ctx.compared[name] = self.comparison(result, job.inputs.get("overlaps"), outputs["report"])
            self.report(f"{point['label']}: the error is {self.ctx.compared[name]['error']:.1e}")
        return True

    @cached_property
    def _points_are_quick(self) -> bool:
        """Whether the reference, which is the dearest point, took so little time that a checkpoint is no gain."""
        job = self.ctx.reference.creator
        return job is not None and job.outputs.report["seconds"] < _QUICK


class _Job(NamedTuple):
    """A job that a point needs: its `job_key`, its stage, and the inputs to submit it with."""

    key: str
    stage: str
    inputs: dict[str, Any]


def _check_concurrency(node: orm.Int) -> None:
    if node.value < 1:
        raise InputError(f"at least one job must run at a time, not {node.value}")

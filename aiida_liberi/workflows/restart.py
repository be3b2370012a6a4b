"""WorkChains that run a job, and resume it from its checkpoint for as long as that can help."""

import json
from collections.abc import Iterator, Mapping
from itertools import takewhile
from typing import Any

from aiida import orm
from aiida.common import AttributeDict, LinkType
from aiida.engine import BaseRestartWorkChain, ProcessHandlerReport, WorkChain, process_handler, while_
from aiida.manage.caching import get_use_cache

from aiida_liberi.calculations import IntegrateCalculation
from aiida_liberi.calculations.resources import for_the_program
from aiida_liberi.calculations.resumable import ResumableCalculation
from aiida_liberi.stages.program import workdir
from aiida_liberi.workflows.inputs import thawed
from aiida_liberi.workflows.jobs import NO_PROGRESS, clean_workdirs

_JOB = IntegrateCalculation.exit_codes
_LEAST_MEMORY_MB = 16


class ResumingWorkChain(BaseRestartWorkChain):
    """Run a job, and resume it after a walltime stop, a kill or a lack of memory.

    A subclass only sets `_process_class` to a `ResumableCalculation`. It then has that job's outputs, and its
    inputs in a namespace that is named after the job's `STAGE`.
    """

    _process_class: type[ResumableCalculation]

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(cls._process_class, namespace=cls._process_class.STAGE)
        spec.inputs["max_iterations"].default = lambda: orm.Int(10)
        spec.expose_outputs(cls._process_class, exclude=("remote_stash",))
        spec.outline(
            cls.setup,
            while_(cls.should_run_process)(cls.run_process, cls.inspect_process),  # type: ignore[arg-type]
            cls.results,
        )
        spec.exit_code(403, "ERROR_OUT_OF_MEMORY", "The job ran out of memory with the smallest budget.")
        spec.exit_code(404, "ERROR_CORRUPT_FILE", "A file of the job was damaged twice in a row.")
        spec.exit_code(
            NO_PROGRESS,
            "ERROR_NO_PROGRESS",
            "Several jobs in a row were stopped before they saved any work: give them more time or memory.",
        )

    def setup(self) -> None:
        super().setup()
        job_class = self._process_class
        inputs = self.ctx.inputs = AttributeDict(thawed(self.exposed_inputs(job_class, job_class.STAGE)))
        wanted = get_use_cache(identifier=job_class.build_process_type())
        wanted = wanted and not inputs.metadata.get("disable_cache") and "parent_folder" not in inputs
        if wanted and (job := _stopped_job(job_class, inputs)):
            self.report(f"taking up the checkpoint of the stopped job {job.pk}")
            self._resume(job)

    @process_handler(
        priority=400,
        exit_codes=[
            _JOB.ERROR_OUT_OF_WALLTIME,
            _JOB.ERROR_SCHEDULER_OUT_OF_WALLTIME,
            _JOB.ERROR_SCHEDULER_NODE_FAILURE,
        ],
    )
    def handle_stop(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Go on from the checkpoint, unless two jobs in a row have added nothing to it."""
        if self._stalled() >= 2:
            return ProcessHandlerReport(True, self.exit_codes.ERROR_NO_PROGRESS)
        return self._resume(node)

    @process_handler(priority=300, exit_codes=[_JOB.ERROR_JOB_KILLED])
    def handle_kill(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Go on from the checkpoint. Two kills in a row suggest that the system ran out of memory."""
        if self._repeats(node) and not self._shrink(node) and self._stalled() >= 2:
            return ProcessHandlerReport(True, self.exit_codes.ERROR_NO_PROGRESS)
        return self._resume(node)

    @process_handler(priority=200, exit_codes=[_JOB.ERROR_OUT_OF_MEMORY, _JOB.ERROR_SCHEDULER_OUT_OF_MEMORY])
    def handle_out_of_memory(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Go on from the checkpoint with less memory."""
        if not self._shrink(node):
            return ProcessHandlerReport(True, self.exit_codes.ERROR_OUT_OF_MEMORY)
        return self._resume(node)

    @process_handler(priority=100, exit_codes=[_JOB.ERROR_CORRUPT_INPUT, _JOB.ERROR_CORRUPT_OUTPUT])
    def handle_corrupt_file(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Try once more: the damage may have come on the way."""
        if self._repeats(node):
            return ProcessHandlerReport(True, self.exit_codes.ERROR_CORRUPT_FILE)
        return self._resume(node)

    def on_terminated(self) -> None:
        """Clean up in place of the base class, which would fail a finished WorkChain on a refused login."""
        if self.inputs.clean_workdir:
            clean_workdirs(self.node)
        WorkChain.on_terminated(self)

    def _resume(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        self.ctx.inputs.parent_folder = node.outputs.remote_folder
        return ProcessHandlerReport(True)

    def _repeats(self, node: orm.CalcJobNode) -> bool:
        return len(self.ctx.children) > 1 and self.ctx.children[-2].exit_status == node.exit_status

    def _stalled(self) -> int:
        """How many of the latest jobs, in a row, saved no work."""
        return len(list(takewhile(lambda job: not _saved_work(job), reversed(self.ctx.children))))

    def _shrink(self, node: orm.CalcJobNode) -> bool:
        """Give the next job less memory to use than `node` had. False if there is no less.

        The budget is halved, and at its least each node goes down to one worker. After two jobs that saved
        nothing, both go to their least at once.
        """
        options = self.ctx.inputs.metadata["options"]
        assert node.computer is not None
        used = for_the_program(node.computer, {**options, "resources": node.get_option("resources")})
        # A scheduler that is given by its address has its own workers, whatever the job asks for.
        fewer = used["workers"] != 1 and "://" not in used["cluster"]
        smaller, at_once = options["memory_mb"] > _LEAST_MEMORY_MB, self._stalled() >= 2
        if smaller:
            options["memory_mb"] = max(0 if at_once else options["memory_mb"] // 2, _LEAST_MEMORY_MB)
        if fewer and (at_once or not smaller):
            options["workers"] = 1
        if smaller or fewer:
            workers = options.get("workers", "all")
            self.report(f"the next job has {options['memory_mb']} MB, and {workers} workers on each node")
        return smaller or fewer


class IntegrateWorkChain(ResumingWorkChain):
    """Run `liberi.integrate`, and resume it after a walltime stop, a kill or a lack of memory."""

    _process_class = IntegrateCalculation


def _saved_work(job: orm.CalcJobNode) -> bool:
    """Whether a stopped job's report says that it added to the checkpoint."""
    try:
        report = job.outputs.retrieved.base.repository.get_object_content(workdir.REPORT, "rb")
        return bool(json.loads(report).get("saved"))
    except (
        AttributeError,
        OSError,
        ValueError,
    ):  # nothing was retrieved, or the report is missing or cut off
        return False


def _linked(inputs: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, orm.Data]]:
    """The nodes among nested inputs, with the labels that their links will have."""
    for name, value in inputs.items():
        if isinstance(value, orm.Data):
            yield prefix + name, value
        elif isinstance(value, Mapping):
            yield from _linked(value, f"{prefix}{name}__")


def _stopped_job(job_class: type[ResumableCalculation], inputs: Mapping[str, Any]) -> orm.CalcJobNode | None:
    """The last job with these inputs that was interrupted or failed, if its directory is still there."""
    given = dict(_linked(inputs))
    hashes = {label: node.base.caching.compute_hash() for label, node in given.items()}
    # The search starts from an input that few jobs share, such as the overlaps.
    rare = min(given, key=lambda label: isinstance(given[label], orm.AbstractCode | orm.BaseType | orm.Dict))
    query = orm.QueryBuilder().append(orm.Data, filters={"extras._aiida_hash": hashes[rare]}, tag="input")
    # A job is "excepted" if AiiDA failed to parse or to store what it had computed.
    unfinished = {"attributes.process_state": {"in": ["killed", "excepted"]}}
    stopped = {"or": [unfinished, {"attributes.exit_status": {">": 0}}]}
    query.append(job_class, with_incoming="input", filters=stopped, tag="job", project="*")
    query.order_by({"job": {"id": "desc"}})
    for job in query.all(flat=True):
        links = job.base.links.get_incoming(link_type=LinkType.INPUT_CALC).all()
        theirs = {link.link_label: link.node.base.caching.get_hash() for link in links}
        theirs.pop("parent_folder", None)
        same_release = job.base.attributes.get("cache_version")["calc_job"] == job_class.CACHE_VERSION
        if theirs == hashes and same_release and "remote_folder" in job.outputs:
            return None if job.outputs.remote_folder.is_cleaned else job
    return None

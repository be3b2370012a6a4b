"""liberi.integrate as a WorkChain: the job, resumed for as long as that can help."""

from typing import Any

from aiida import orm
from aiida.common import AttributeDict, LinkType
from aiida.engine import BaseRestartWorkChain, ProcessHandlerReport, WorkChain, process_handler, while_
from aiida.manage.caching import get_use_cache

from aiida_liberi.calculations import IntegrateCalculation
from aiida_liberi.workflows.inputs import thawed

_JOB = IntegrateCalculation.exit_codes
_LEAST_MEMORY_MB = 16


class IntegrateWorkChain(BaseRestartWorkChain):
    """Run `liberi.integrate`, and resume it after a walltime stop, a kill or a lack of memory."""

    _process_class = IntegrateCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_inputs(IntegrateCalculation, namespace="integrate")
        spec.inputs["max_iterations"].default = lambda: orm.Int(10)
        spec.expose_outputs(IntegrateCalculation, exclude=("remote_stash",))
        spec.outline(
            cls.setup,
            while_(cls.should_run_process)(cls.run_process, cls.inspect_process),  # type: ignore[arg-type]
            cls.results,
        )
        spec.exit_code(403, "ERROR_OUT_OF_MEMORY", "The job ran out of memory with the smallest budget.")
        spec.exit_code(404, "ERROR_CORRUPT_FILE", "A file of the job was damaged twice in a row.")

    def setup(self) -> None:
        super().setup()
        inputs = self.ctx.inputs = AttributeDict(
            thawed(self.exposed_inputs(IntegrateCalculation, "integrate"))
        )
        wanted = get_use_cache(identifier=IntegrateCalculation.build_process_type())
        wanted = wanted and not inputs.metadata.get("disable_cache") and "parent_folder" not in inputs
        if wanted and (job := _stopped_job(inputs)):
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
        """Go on from the checkpoint."""
        return self._resume(node)

    @process_handler(priority=300, exit_codes=[_JOB.ERROR_JOB_KILLED])
    def handle_kill(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Go on from the checkpoint. Two kills in a row may be the kernel's, for lack of memory."""
        if self._repeats(node):
            self._shrink()
        return self._resume(node)

    @process_handler(priority=200, exit_codes=[_JOB.ERROR_OUT_OF_MEMORY, _JOB.ERROR_SCHEDULER_OUT_OF_MEMORY])
    def handle_out_of_memory(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Go on from the checkpoint with a smaller budget."""
        if not self._shrink():
            return ProcessHandlerReport(True, self.exit_codes.ERROR_OUT_OF_MEMORY)
        return self._resume(node)

    @process_handler(priority=100, exit_codes=[_JOB.ERROR_CORRUPT_INPUT, _JOB.ERROR_CORRUPT_OUTPUT])
    def handle_corrupt_file(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Try once more: the damage may have come on the way."""
        if self._repeats(node):
            return ProcessHandlerReport(True, self.exit_codes.ERROR_CORRUPT_FILE)
        return self._resume(node)

    def on_terminated(self) -> None:
        """Cleaning is for the caller too, so do not report that there will be none."""
        (BaseRestartWorkChain if self.inputs.clean_workdir else WorkChain).on_terminated(self)

    def _resume(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        self.ctx.inputs.parent_folder = node.outputs.remote_folder
        return ProcessHandlerReport(True)

    def _repeats(self, node: orm.CalcJobNode) -> bool:
        return len(self.ctx.children) > 1 and self.ctx.children[-2].exit_status == node.exit_status

    def _shrink(self) -> bool:
        """Halve the memory budget, and at its least go down to one worker. False if that is done already."""
        options = self.ctx.inputs.metadata["options"]
        if options["memory_mb"] <= _LEAST_MEMORY_MB and options.get("workers") == 1:
            return False
        if options["memory_mb"] > _LEAST_MEMORY_MB:
            options["memory_mb"] = max(options["memory_mb"] // 2, _LEAST_MEMORY_MB)
        else:
            options["workers"] = 1
        self.report(
            f"the next job has {options['memory_mb']} MB, and {options.get('workers', 'all')} workers"
        )
        return True


def _stopped_job(inputs: AttributeDict) -> orm.CalcJobNode | None:
    """The last job with these inputs that was interrupted or failed, if its directory is still there."""
    given = {name: node for name, node in inputs.items() if isinstance(node, orm.Data)}
    given |= {f"auxiliary__{name}": node for name, node in inputs.get("auxiliary", {}).items()}
    hashes = {name: node.base.caching.compute_hash() for name, node in given.items()}
    query = orm.QueryBuilder().append(
        orm.Data, filters={"extras._aiida_hash": hashes["overlaps"]}, tag="overlaps"
    )
    stopped = {"or": [{"attributes.process_state": "killed"}, {"attributes.exit_status": {">": 0}}]}
    query.append(IntegrateCalculation, with_incoming="overlaps", filters=stopped, tag="job", project="*")
    query.order_by({"job": {"id": "desc"}})
    for job in query.all(flat=True):
        links = job.base.links.get_incoming(link_type=LinkType.INPUT_CALC).all()
        theirs = {link.link_label: link.node.base.caching.get_hash() for link in links}
        theirs.pop("parent_folder", None)
        if theirs == hashes and "remote_folder" in job.outputs:
            return None if job.outputs.remote_folder.is_cleaned else job
    return None

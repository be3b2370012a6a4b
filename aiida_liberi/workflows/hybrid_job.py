"""The WorkChain that resumes the hybrid's job, and finds it more memory."""

import math

from aiida import orm
from aiida.schedulers.plugins.direct import DirectScheduler

from aiida_liberi.calculations import HybridCalculation
from aiida_liberi.calculations.resources import for_the_program
from aiida_liberi.machine.capacity import in_units
from aiida_liberi.stages.hybrid.options import HybridOptions
from aiida_liberi.workflows.restart import ResumingWorkChain

# A job refuses to start unless its plan's peak is free, when Python and the run already take some of its memory.
_MARGIN = 1.25
_PROGRAM = 500e6  # bytes
_KILOBYTE = 1024


class HybridJobWorkChain(ResumingWorkChain):
    """Run the job `liberi.hybrid`, and resume it after a walltime stop, a kill or a lack of memory."""

    _process_class = HybridCalculation

    def _shrink(self, node: orm.CalcJobNode) -> bool:
        """Make the next job fit. Most of a hybrid's memory follows from its plan, and not from the budget.

        So a batch system is first asked for what the plan needs. Then each node goes down to one worker, and only
        then is the budget cut.
        """
        options = self.ctx.inputs.metadata["options"]
        assert node.computer is not None
        used = for_the_program(node.computer, {**options, "resources": node.get_option("resources")})
        if not isinstance(node.computer.get_scheduler(), DirectScheduler):
            wanted = math.ceil(self._needed_bytes(used["workers"]) / _KILOBYTE)
            granted = options.get("max_memory_kb") or node.computer.get_default_memory_per_machine() or 0
            # A queue's own default may be a whole node, so a kill alone is no reason to put a limit in its place.
            is_killed = node.exit_status == HybridCalculation.exit_codes.ERROR_JOB_KILLED.status
            if wanted > granted and (granted or not is_killed):
                options["max_memory_kb"] = wanted
                self.report(f"the next job asks for {in_units(wanted * _KILOBYTE)} on each node")
                return True
        if used["workers"] != 1 and "://" not in used["cluster"]:
            options["workers"] = 1
            self.report("the next job has one worker on each node")
            return True
        return super()._shrink(node)

    def _needed_bytes(self, threads: int) -> float:
        from aiida_liberi.stages.hybrid.memory import needs
        from aiida_liberi.stages.hybrid.planning import completed

        run = self.ctx.inputs.run.get_run()
        plan = completed(run, HybridOptions.from_dict(self.ctx.inputs.parameters.get_dict()))
        return _MARGIN * needs(run, plan, threads).peak + _PROGRAM

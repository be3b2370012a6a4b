"""What all our parsers share: they turn the program's report into outputs, or into a named exit code."""

import json
import re
from pathlib import Path
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import ExitCode
from aiida.parsers import Parser

from aiida_liberi.calculations.exit_codes import Failure
from aiida_liberi.calculations.integrity import prepare_to_store
from aiida_liberi.errors import CorruptFileError, InputError
from aiida_liberi.stages.parallel.release import FIRST_RESULTS, Release
from aiida_liberi.stages.program import workdir
from aiida_liberi.stages.program.failures import Status, failure_of

# What batch systems write as they kill a job. AiiDA recognises these causes only where Slurm keeps accounts.
_KILL_MESSAGES = {
    Failure.ERROR_OUT_OF_MEMORY: r"oom.kill|out.of.memory|exceeded.*memory limit",
    Failure.ERROR_OUT_OF_WALLTIME: r"due to time limit|walltime.*exceeded",
}


class StageParser(Parser):
    """Stores a job's result once it has passed its checksums. A subclass implements `results`."""

    HAS_RESULT: ClassVar[bool] = True  # or else the job leaves only its report

    def results(self, folder: Path, report: dict[str, Any]) -> dict[str, orm.Data]:
        """The output nodes, from the files that were fetched into `folder`."""
        raise NotImplementedError

    def parse(self, retrieved_temporary_folder: str | None = None, **_outputs: Any) -> ExitCode:
        text = self._text(workdir.REPORT)
        if text is None:
            return self._stopped(Failure.ERROR_PROGRAM_DID_NOT_START)
        try:
            report = json.loads(text)
            status = report.pop("status")
        except (ValueError, KeyError):
            return self._failure(
                Failure.ERROR_CORRUPT_OUTPUT, f"{workdir.REPORT} cannot be read. Is the disk full?"
            )
        if status == Status.RUNNING:
            return self._stopped(Failure.ERROR_JOB_KILLED)
        if status != Status.FINISHED:
            return self._failure(Failure.of(status), report.get("message", status))
        try:
            self._check_release(report)
        except InputError as error:
            return self._failure(Failure.ERROR_INVALID_INPUT, str(error))
        return self._store(Path(retrieved_temporary_folder or ""), report)

    def _check_release(self, report: dict[str, Any]) -> None:
        """Refuse the result of a release whose numbers could differ, and add a warning for any other release.

        The program checks this before it starts, but the first release's does not.
        """
        sender = Release(
            self.node.base.attributes.get("version", {}).get("plugin") or Release.installed().version,
            self.node.base.attributes.get("cache_version")["calc_job"],
        )
        used = Release(
            report.get("version", "of an unknown version"), report.get("results_version", FIRST_RESULTS)
        )
        if warning := sender.check(used, f"the code {self.node.inputs.code.full_label}"):
            report["warnings"].append(warning)

    def _store(self, folder: Path, report: dict[str, Any]) -> ExitCode:
        if self.HAS_RESULT and not (folder / workdir.RESULT).is_file():
            return self._failure(Failure.ERROR_CORRUPT_OUTPUT, f"there is no {workdir.RESULT}")
        try:
            for path in folder.glob("*.h5"):
                prepare_to_store(path)
            results = self.results(folder, report) if self.HAS_RESULT else {}
        except CorruptFileError as error:
            return self._failure(Failure.ERROR_CORRUPT_OUTPUT, str(error))
        except OSError as error:
            if failure_of(error) != Status.DISK_FULL:
                raise
            return self._failure(Failure.ERROR_DISK_FULL, f"AiiDA has no room to store the result: {error}")
        for name, node in {**results, "report": orm.Dict(report)}.items():
            self.out(name, node)
        for warning in report["warnings"]:
            self.logger.warning(warning)
        return ExitCode(0)

    def _stopped(self, otherwise: Failure) -> ExitCode:
        """The exit code of a job whose program did not report how it ended.

        It comes from the scheduler's messages if they name a cause, and is `otherwise` if not.
        """
        if self.node.exit_status:
            return ExitCode(self.node.exit_status, self.node.exit_message)
        errors = self._text(str(self.node.get_option("scheduler_stderr"))) or ""
        for known, pattern in _KILL_MESSAGES.items():
            if found := re.search(f".*({pattern}).*", errors, re.IGNORECASE):
                return self._failure(known, found[0].strip())
        lines = f"{self._text(workdir.LOG) or ''}\n{errors}".strip().splitlines()
        return self._failure(otherwise, lines[-1][:300] if lines else "there is no message")

    def _failure(self, failure: Failure, cause: str) -> ExitCode:
        return self.exit_codes[failure.name].format(cause=cause)

    def _text(self, name: str) -> str | None:
        try:
            return self.retrieved.base.repository.get_object_content(name, "rb").decode(errors="replace")
        except FileNotFoundError:
            return None

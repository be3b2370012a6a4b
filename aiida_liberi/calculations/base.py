"""What all our CalcJobs share: the program, its options and its exit codes."""

import functools
import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from aiida import orm
from aiida.common import CalcInfo, CodeInfo, LinkType
from aiida.common.folders import Folder
from aiida.engine import CalcJob, CalcJobProcessSpec
from aiida.engine.processes.calcjobs.calcjob import validate_calc_job

from aiida_liberi.calculations.exit_codes import Failure
from aiida_liberi.calculations.integrity import is_damaged
from aiida_liberi.calculations.node import ResultCaching
from aiida_liberi.calculations.resources import ONE_CORE, for_the_program, resolved
from aiida_liberi.data.base import FILENAME, Hdf5Data
from aiida_liberi.engine.settings import STAGES, Settings
from aiida_liberi.errors import CorruptFileError, InputError, InputWarning, ResourceError
from aiida_liberi.stages.parallel.cluster import check_cluster
from aiida_liberi.stages.parallel.release import RESULTS_VERSION, Release
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.program import workdir


def validator(check: Callable[[Any], object]) -> Callable[[Any, Any], str | None]:
    """Turn `check`, which raises our errors, into an AiiDA validator, which returns the message."""
    return functools.partial(_message_of, check)


def _message_of(check: Callable[[Any], object], value: Any, _port: Any) -> str | None:
    try:
        if value is not None:
            check(value)
    except CorruptFileError:
        return None  # the job finds this too, and ends with an exit code that names it
    except (InputError, ResourceError) as error:
        return str(error)
    return None


def settings_of(inputs: Mapping[str, Any], stage: str | None = None) -> Settings:
    """The `settings` input of a process as `Settings`. With `stage`, a setting of another stage is an error."""
    return Settings.from_dict(inputs["settings"].get_dict() if inputs.get("settings") else {}, stage)


def validate_job(inputs: Mapping[str, Any], ports: Any) -> str | None:
    """AiiDA's check of a job's code and resources. Ours comes first, because AiiDA's lets LSF's errors through."""
    computer, options = (
        getattr(inputs.get("code"), "computer", None),
        inputs.get("metadata", {}).get("options", {}),
    )
    if computer is not None and (
        message := validator(functools.partial(resolved, computer))(options.get("resources"), None)
    ):
        return message
    return validate_calc_job(inputs, ports)


class StageCalculation(CalcJob):
    """Runs one stage with ``python -m aiida_liberi.stages.program``.

    The job script is the same for all inputs. They reach the program as JSON and HDF5 files with fixed names.
    A subclass names its `STAGE`, adds its ports, and implements `describe`. Only the three stages of the
    integrals (`STAGES`) get the input `settings`.
    """

    STAGE: ClassVar[str]
    PROGRAM: ClassVar[str] = "aiida_liberi.stages.program"
    CACHE_VERSION = RESULTS_VERSION

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        if cls.STAGE in STAGES:
            spec.input(
                "settings",
                valid_type=orm.Dict,
                default=lambda: orm.Dict(Settings().to_dict(cls.STAGE)),
                validator=validator(lambda node: Settings.from_dict(node.get_dict(), cls.STAGE)),
                help="The settings that this stage reads. Any other key is an error.",
            )
        spec.input(
            "metadata.options.workers",
            valid_type=int,
            required=False,
            validator=validator(lambda workers: Resources(workers=workers)),
            help="The cores to use on each node, as threads or processes. By default, all that the job has.",
        )
        spec.input(
            "metadata.options.memory_mb",
            valid_type=int,
            default=Resources.memory_mb,
            validator=validator(lambda budget: Resources(memory_mb=budget)),
            help="Working memory of each process in MB, beyond the overlaps.",
        )
        spec.input(
            "metadata.options.cluster",
            valid_type=str,
            required=False,
            validator=validator(check_cluster),
            help="threads, local, slurm, or the address of a Dask scheduler. By default, slurm for a "
            "Slurm job of several tasks, and otherwise threads.",
        )
        spec.input(
            "metadata.options.interface",
            valid_type=str,
            required=False,
            help="The network interface between the nodes of a Slurm job, such as ib0.",
        )
        options: Any = spec.inputs.get_port("metadata.options")
        options["resources"].default = lambda: dict(ONE_CORE)
        options["withmpi"].validator = _validate_withmpi
        options["parser_name"].default = f"liberi.{cls.STAGE}"
        options["input_filename"].default = workdir.JOB
        options["output_filename"].default = workdir.LOG
        spec.inputs.validator = cls._validate
        spec.output("report", valid_type=orm.Dict, help="Counts, times and warnings.")
        spec.default_output_node = "report"
        for failure in Failure:
            spec.exit_code(failure.number, failure.name, failure.message, invalidates_cache=True)

    @classmethod
    def _validate(cls, inputs: Any, ports: Any) -> str | None:
        return validate_job(inputs, ports) or validator(cls._check_inputs)(inputs, ports)

    @classmethod
    def _check_inputs(cls, inputs: Mapping[str, Any]) -> None:
        """The checks of the base classes, and then the subclass's `check`."""
        cls.check(inputs)

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise `InputError` if the inputs do not go together."""

    @classmethod
    def is_valid_cache(cls, node: orm.ProcessNode) -> bool:
        """Only a success is ever reused, and only while its stored files are whole."""
        if not node.is_finished_ok:
            return False
        outputs = node.base.links.get_outgoing(link_type=LinkType.CREATE).all_nodes()
        if damaged := next(filter(is_damaged, outputs), None):
            message = (
                f"the stored file of the node {damaged.pk} is damaged, so it is not taken from the cache"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return damaged is None

    @classmethod
    def get_or_create_db_record(cls) -> orm.CalcJobNode:
        """A plain `CalcJobNode`, whose hash will leave out the cores, the memory and the checkpoint."""
        node = orm.CalcJobNode()
        node.base.caching = ResultCaching(node, cls.spec_options)
        return node

    def describe(self) -> tuple[dict[str, Any], dict[str, Hdf5Data]]:
        """This stage's own entries of job.json, and for each input file's name the node that holds it."""
        raise NotImplementedError

    def _common_entries(self) -> dict[str, Any]:
        """The entries of job.json that a subclass need not `describe`."""
        entries = {
            "format_version": workdir.FORMAT_VERSION,
            "sender": Release.installed()._asdict(),
            "stage": self.STAGE,
            "resources": self.resources(),
        }
        if self.STAGE in STAGES:
            entries["settings"] = settings_of(self.inputs, self.STAGE).to_dict(self.STAGE)
        return entries

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        entries, files = self.describe()
        with folder.open(workdir.JOB, "w") as file:
            json.dump({**self._common_entries(), **entries}, file, indent=1)
        code = CodeInfo()
        code.code_uuid, code.cmdline_params = self.inputs.code.uuid, ["-m", self.PROGRAM]
        code.stdout_name, code.join_files, code.withmpi = workdir.LOG, True, False
        info = CalcInfo()
        info.codes_info = [code]
        info.local_copy_list = [(node.uuid, FILENAME, name) for name, node in files.items()]
        info.retrieve_list = [workdir.REPORT, workdir.LOG]
        info.retrieve_temporary_list = [workdir.RESULT]
        return info

    def resources(self) -> dict[str, Any]:
        """What the program may use: the options, and otherwise what the scheduler was asked for."""
        assert self.node.computer is not None
        return for_the_program(self.node.computer, self.options)


def _validate_withmpi(value: bool | None, _port: Any) -> str | None:
    if value:
        return "the program starts its own workers, and does not run under MPI: leave withmpi off"
    return None

"""The base class of jobs that save a checkpoint, from which a later job can go on."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import CalcInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJobProcessSpec

from aiida_liberi.calculations.base import StageCalculation
from aiida_liberi.errors import InputError
from aiida_liberi.stages.program import workdir


class ResumableCalculation(StageCalculation):
    """A job that stops itself shortly before its walltime, and takes over the checkpoint in `parent_folder`.

    The checkpoint is every file in the work directory whose name starts with `workdir.CHECKPOINT`. The program
    moves those files over before the stage starts. `ResumingWorkChain` runs such jobs until one finishes.
    """

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:  # type: ignore[override]
        super().define(spec)
        spec.input(
            "parent_folder",
            valid_type=orm.RemoteData,
            required=False,
            help="The work directory of a stopped job. Its checkpoint is moved here, and resumed.",
        )

    @classmethod
    def _check_inputs(cls, inputs: Mapping[str, Any]) -> None:
        parent = inputs.get("parent_folder")
        if parent and inputs["code"].computer and parent.computer.uuid != inputs["code"].computer.uuid:
            raise InputError(
                f"parent_folder is on {parent.computer.label}, but the code is on another computer"
            )
        super()._check_inputs(inputs)

    def _common_entries(self) -> dict[str, Any]:
        return {**super()._common_entries(), "wallclock_seconds": self.options.get("max_wallclock_seconds")}

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        info = super().prepare_for_submission(folder)
        if parent := self.inputs.get("parent_folder"):
            info.remote_symlink_list = [(parent.computer.uuid, parent.get_remote_path(), workdir.PARENT)]
        return info

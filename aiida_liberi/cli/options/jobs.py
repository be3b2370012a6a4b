"""Where and how the jobs run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import gathered, profile_option, read_json
from aiida_liberi.stages.parallel.cluster import check_cluster
from aiida_liberi.stages.parallel.resources import Resources

if TYPE_CHECKING:
    from aiida import orm


@dataclass(frozen=True)
class JobChoice:
    """Where and how the jobs run."""

    profile: str | None
    code: str | None
    workers: int | None
    memory: int | None
    cluster: str | None
    job_options: str | None
    cache: bool

    def __post_init__(self) -> None:
        check_cluster(self.cluster)
        _ = self.resources, self.options

    @property
    def resources(self) -> Resources:
        """The workers and the memory budget as `Resources`, for a dry run."""
        return Resources(
            workers=self.workers, memory_mb=Resources.memory_mb if self.memory is None else self.memory
        )

    @property
    def options(self) -> dict[str, Any]:
        """The `metadata.options` of the jobs."""
        given = {"workers": self.workers, "memory_mb": self.memory, "cluster": self.cluster}
        others = {} if self.job_options is None else read_json(self.job_options, "--job-options")
        return {**others, **{name: value for name, value in given.items() if value is not None}}

    def load_code(self) -> "orm.AbstractCode":
        """Load the profile and the code. Either is set up if it is missing."""
        from aiida_liberi.cli.profile import load_code, load_profile

        load_profile(self.profile, create=True)
        return load_code(self.code)


job_options = gathered(
    "jobs",
    JobChoice,
    {
        "profile": profile_option,
        "code": click.option("--code", metavar="LABEL@COMPUTER", help="The code to run, if not this Python."),
        "workers": click.option("--workers", type=int, help="Cores to use.  [default: all that the job has]"),
        "memory": click.option(
            "--memory",
            type=int,
            metavar="MB",
            help=f"Working memory of a process.  [default: {Resources.memory_mb}]",
        ),
        "cluster": click.option(
            "--cluster",
            metavar="local|slurm|ADDRESS",
            help="Run the tasks on dask.distributed, and not on threads.",
        ),
        "job_options": click.option(
            "--job-options",
            metavar="JSON|FILE",
            help="AiiDA's metadata.options: resources, queue_name and so on.",
        ),
        "cache": click.option(
            "--cache/--no-cache", default=True, help="Reuse the stages that were run before."
        ),
    },
)

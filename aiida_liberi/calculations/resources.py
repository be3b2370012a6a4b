"""What a job's `resources` grant it, under each of AiiDA's schedulers."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common import ConfigurationError
from aiida.schedulers import JobResource, NodeNumberJobResource
from aiida.schedulers.plugins.direct import DirectScheduler
from aiida.schedulers.plugins.slurm import SlurmScheduler

from aiida_liberi.errors import InputError

ONE_CORE = {"num_machines": 1, "num_mpiprocs_per_machine": 1}
SLOT_KEYS = ("parallel_env", "use_num_machines")


def runs_here(computer: orm.Computer | None) -> bool:
    """Whether this computer's jobs are plain processes on this machine."""
    kind = computer and (computer.transport_type, computer.scheduler_type)
    return kind == ("core.local", "core.direct")


def resolved(computer: orm.Computer, resources: Mapping[str, Any]) -> JobResource:
    """The `resources` as the computer's scheduler completes them. Raises `InputError` if it refuses them."""
    scheduler, asked = computer.get_scheduler(), dict(resources)
    scheduler.preprocess_resources(asked, computer.get_default_mpiprocs_per_machine())
    try:
        return scheduler.create_job_resource(**asked)
    except (ValueError, TypeError, ConfigurationError) as error:  # each scheduler raises a kind of its own
        raise InputError(
            f"the resources {dict(resources)} are not valid for {computer.scheduler_type}: {error}"
        ) from None


def one_core(computer: orm.Computer, like: Mapping[str, Any]) -> dict[str, Any]:
    """Resources that ask this computer for one core.

    SGE and LSF count slots and not nodes. Their parallel environment is taken from the resources `like`, and so
    is whether this LSF hands out only whole nodes.
    """
    if issubclass(computer.get_scheduler().job_resource_class, NodeNumberJobResource):
        return dict(ONE_CORE)
    kept = {key: like[key] for key in SLOT_KEYS if like.get(key)}
    return {"tot_num_mpiprocs": 1, **kept, **({"num_machines": 1} if "use_num_machines" in kept else {})}


def for_the_program(computer: orm.Computer, options: Mapping[str, Any]) -> dict[str, Any]:
    """The entry `resources` of job.json, from a job's `metadata.options`.

    Unless the options say otherwise, `workers` is the number of cores on one node. SGE and LSF decide only when
    the job starts how its slots are spread over nodes, so there `slots` tells the program to look.
    """
    scheduler, granted = computer.get_scheduler(), resolved(computer, options["resources"])
    tasks, optional = granted.get_tot_num_mpiprocs(), {"interface": options.get("interface")}
    cores: int | None
    if isinstance(granted, NodeNumberJobResource):
        each = granted.num_cores_per_mpiproc
        cores = granted.num_cores_per_machine or granted.num_mpiprocs_per_machine * (each or 1)
        if isinstance(scheduler, DirectScheduler) and cores == 1 and not each:
            cores = None  # nothing hands out cores here, and none were asked for: use all
    else:
        cores = max(tasks // (granted.get("num_machines") or 1), 1)
        optional["slots"] = not options.get("workers")
    several = isinstance(scheduler, SlurmScheduler) and tasks > 1
    return {
        "cluster": options.get("cluster") or ("slurm" if several else "threads"),
        "workers": options.get("workers") or cores,
        "memory_mb": options["memory_mb"],
        **{name: value for name, value in optional.items() if value},
    }

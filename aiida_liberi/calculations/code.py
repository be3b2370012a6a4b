"""The computer and the code that run jobs on this machine, in this Python."""

import fcntl
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from aiida import orm
from aiida.manage import get_manager
from aiida.manage.configuration.settings import AiiDAConfigDir

COMPUTER = "liberi-local"
CODE = "liberi"


@contextmanager
def setting_up() -> Iterator[None]:
    """Let one program at a time set things up, so that two first runs can start together.

    Lustre and some NFS mounts lack `flock`, or all locks. There the block runs unguarded, which harms only two
    first runs that start in the same second.
    """
    with open(AiiDAConfigDir.get() / "liberi.lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError:
            with suppress(OSError):
                fcntl.lockf(lock, fcntl.LOCK_EX)
        yield


def local_code() -> orm.InstalledCode:
    """The code of this Python on this machine. It and its computer are registered if they are missing."""
    with setting_up():
        computer = _local_computer()
        query = orm.QueryBuilder().append(
            orm.InstalledCode, filters={"dbcomputer_id": computer.pk}, tag="code"
        )
        codes = query.order_by({"code": "id"}).all(flat=True)
        for code in codes:
            if _is_this_python(Path(code.filepath_executable)):
                return code
        labels = (CODE if n == 1 else f"{CODE}-{n}" for n in count(1))
        return orm.InstalledCode(
            computer,
            sys.executable,
            label=next(label for label in labels if label not in {code.label for code in codes}),
            description="A Python that has aiida-liberi",
        ).store()


def _is_this_python(path: Path) -> bool:
    """Whether `path` is the running Python.

    Virtual environments are links to one interpreter, so the link must also lie in the same directory.
    """
    return path.parent == Path(sys.executable).parent and path.exists() and path.samefile(sys.executable)


def _local_computer() -> orm.Computer:
    """The computer `liberi-local`, which is registered if it is missing.

    The user's own `localhost` is not used, because ours needs a much shorter polling interval.
    """
    profile, user = get_manager().get_profile(), orm.User.collection.get_default()
    assert profile is not None
    assert user is not None
    workdir = AiiDAConfigDir.get() / "scratch" / profile.name / COMPUTER
    # A computer of this name may have come in an archive, from another machine: it is not configured here.
    for label in (COMPUTER if n == 1 else f"{COMPUTER}-{n}" for n in count(1)):
        found = orm.Computer.collection.find({"label": label})
        if not found:
            break
        if found[0].is_user_configured(user):
            return found[0]
    computer = orm.Computer(
        label=label,
        hostname="localhost",
        description="This machine, for the jobs of aiida-liberi",
        transport_type="core.local",
        scheduler_type="core.direct",
        workdir=str(workdir).replace("{", "{{").replace("}", "}}"),
    ).store()
    computer.set_minimum_job_poll_interval(0.5)
    computer.set_default_mpiprocs_per_machine(1)
    computer.configure(safe_interval=0, use_login_shell=False)
    return computer

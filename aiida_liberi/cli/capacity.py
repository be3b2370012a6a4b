"""Refuse a run that cannot fit, before its first job starts."""

import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aiida_liberi.engine.common.orbitals import transform_bytes
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import NoMemoryError, ResourceError
from aiida_liberi.machine.capacity import require_disk, require_memory
from aiida_liberi.machine.compilation import NOTICE, watching_compilation
from aiida_liberi.stages.dry_run import needs
from aiida_liberi.stages.integrate.modes import Mode
from aiida_liberi.stages.parallel.resources import Resources

if TYPE_CHECKING:
    from aiida import orm


def estimate(system: System, settings: Settings, mode: Mode, resources: Resources) -> dict[str, int | float]:
    """The counts and the needs of a run. With an auxiliary basis or orbitals, they are those of exact J and K."""
    with telling_of_compilation():
        return needs.estimate(system, settings, _planned(mode), resources)


def require_room_for(
    system: System, settings: Settings, mode: Mode, resources: Resources, code: "orm.AbstractCode"
) -> None:
    """Raise `ResourceError` unless this machine has the disk for the result, and the memory for a local job.

    Counts refuse what is far too large. The closer estimate takes seconds, so it is made only where the result
    is not sure to fit.
    """
    from aiida_liberi.calculations.resources import runs_here

    assert code.computer is not None
    here, planned = runs_here(code.computer), _planned(mode)
    shares_disk = code.computer.transport_type == "core.local"
    places = _places(code.computer.get_workdir().split("{")[0] if shares_disk else None)
    needs.check_limits(system, settings, mode, here)
    if here and mode.orbitals is not None:
        count = mode.orbitals[..., 0, :].size
        require_memory(
            transform_bytes(count, resources.threads), f"(pq|rs) of {count:,} orbitals", "choose fewer"
        )
    if not system.periodic or not (here or mode.result == "integrals"):
        with suppress(ResourceError):
            return _require_disk(places, needs.most_disk(system, planned))
    _require_disk(places, needs.least_disk(system, settings, planned))
    try:
        needed = estimate(system, settings, mode, resources)
    except NoMemoryError:
        if here:
            raise
        return  # too large to be sampled on this machine, but the job runs on another
    _require_disk(places, needed["disk_bytes"])
    if here:
        require_memory(needed["memory_bytes"], advice="lower --workers and --memory, or run it on a cluster")


@contextmanager
def telling_of_compilation() -> Iterator[None]:
    """Say so, once, if this process has to compile."""

    @cache
    def tell() -> None:
        click.echo(f"Please wait: {NOTICE}.", err=True)

    with watching_compilation(lambda _: tell()):
        yield


def _planned(mode: Mode) -> str:
    """The name by which `needs` knows this mode."""
    if mode.result == "integrals":
        return "derivatives" if mode.derivatives else "integrals"
    return "forces" if mode.forces else "jk"


def _places(workdir: str | None) -> list[Path]:
    """A folder for each copy of a result that exists at one time, as AiiDA fetches, stages and stores it."""
    from aiida.manage import get_manager

    manager = get_manager()
    profile = manager.get_profile()
    assert profile is not None
    storage = profile.storage_config.get("filepath") or profile.storage_config.get("repository_uri", "")
    sandbox = manager.get_option("storage.sandbox") or tempfile.gettempdir()
    paths = [Path(path) for path in (workdir, sandbox, sandbox, storage.removeprefix("file://")) if path]
    return [next(folder for folder in (path, *path.absolute().parents) if folder.exists()) for path in paths]


def _require_disk(places: list[Path], size: float) -> None:
    """Raise `NoDiskError` unless each file system has room for all the copies of `size` bytes that go to it."""
    copies = Counter(os.stat(place).st_dev for place in places)
    for place in places:
        require_disk(size * copies[os.stat(place).st_dev], place)

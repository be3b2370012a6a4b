"""Refuse a run that cannot fit, before its first job starts."""

import os
import tempfile
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import ResourceError
from aiida_liberi.machine.capacity import require_disk, require_memory
from aiida_liberi.stages.dry_run import needs
from aiida_liberi.stages.integrate.modes import Mode
from aiida_liberi.stages.parallel.resources import Resources

if TYPE_CHECKING:
    from aiida import orm


def estimate(system: System, settings: Settings, mode: Mode, resources: Resources) -> dict[str, int | float]:
    """The counts and the needs of a run. With an auxiliary basis, they are those of exact J and K."""
    return needs.estimate(system, settings, _planned(mode), resources)


def require_room_for(
    system: System, settings: Settings, mode: Mode, resources: Resources, code: "orm.AbstractCode"
) -> None:
    """Raise `ResourceError` unless this machine has the disk for the result, and the memory for a local job.

    The estimate takes seconds, so it is made only where a quick bound does not settle the matter.
    """
    assert code.computer is not None
    here = code.computer.transport_type == "core.local"
    places = _places(code.computer.get_workdir().split("{")[0] if here else None)
    if not system.periodic:
        try:
            return _require_disk(places, needs.most_disk(system, _planned(mode)))
        except ResourceError:
            pass
    needed = estimate(system, settings, mode, resources)
    _require_disk(places, needed["disk_bytes"])
    if here and code.computer.scheduler_type == "core.direct":
        require_memory(needed["memory_bytes"])


def _planned(mode: Mode) -> str:
    if mode.result == "integrals":
        return "derivatives" if mode.derivatives else "integrals"
    return "forces" if mode.forces else "jk"


def _places(workdir: str | None) -> list[Path]:
    """Where the copies of a result lie at one time: AiiDA fetches it, stages it, and stores it."""
    from aiida.manage import get_manager

    manager = get_manager()
    profile = manager.get_profile()
    assert profile is not None
    storage = profile.storage_config.get("filepath") or profile.storage_config.get("repository_uri", "")
    sandbox = manager.get_option("storage.sandbox") or tempfile.gettempdir()
    paths = [Path(path) for path in (workdir, sandbox, sandbox, storage.removeprefix("file://")) if path]
    return [next(folder for folder in (path, *path.absolute().parents) if folder.exists()) for path in paths]


def _require_disk(places: list[Path], size: float) -> None:
    copies = Counter(os.stat(place).st_dev for place in places)
    for place in places:
        require_disk(size * copies[os.stat(place).st_dev], place)

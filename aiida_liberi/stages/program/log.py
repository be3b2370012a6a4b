"""The job's log, which `verdi calcjob outputcat` shows. It is the program's standard output."""

import platform
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from aiida_liberi import __version__

_WIDTH = 300  # characters of a value, beyond which the reader is left to job.json or report.json


def log(line: str) -> None:
    """Write a line with the time of day. A full disk does not stop the job here, but where it writes its result."""
    with suppress(OSError):
        print(time.strftime("%H:%M:%S"), line, flush=True)


def log_start() -> None:
    """Say what runs where."""
    log(f"aiida-liberi {__version__} on {platform.node()}, {time.strftime('%Y-%m-%d')}, in {sys.executable}")


def log_entries(title: str, entries: Mapping[str, Any]) -> None:
    """Write a heading, and under it each entry that has a value."""
    log(title)
    for name, value in entries.items():
        if value not in (None, [], {}):
            text = _text(value)
            log(f"  {name.replace('_', ' '):<22}{text if len(text) <= _WIDTH else text[:_WIDTH] + ' ...'}")


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} = {_text(item)}" for name, item in value.items() if item is not None)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value[:_WIDTH]))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)

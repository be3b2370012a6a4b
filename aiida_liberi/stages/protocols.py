"""The protocols, which are named tolerances, and the settings that a convergence study varies by default."""

from collections.abc import Mapping
from typing import Any

from aiida_liberi.engine.settings import Settings
from aiida_liberi.errors import InputError

PROTOCOLS = {"fast": 1e-4, "balanced": 1e-6, "stringent": 1e-8}
STUDIED = ("lmax_gl", "ngl", "centers")  # what a convergence study varies by default


def settings_from(protocol: str, overrides: Mapping[str, Any]) -> Settings:
    """The settings of a protocol, with some of them overridden."""
    if protocol not in PROTOCOLS:
        raise InputError(f"protocol must be one of {', '.join(PROTOCOLS)}, not {protocol!r}")
    return Settings.from_dict({"tolerance": PROTOCOLS[protocol], **overrides})

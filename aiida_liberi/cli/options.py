"""Options that several commands take. Each set arrives as one object. Nothing heavy is imported here."""

import functools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.engine.settings import DECLARATIONS, Settings
from aiida_liberi.errors import InputError
from aiida_liberi.stages.cluster import check_cluster
from aiida_liberi.stages.protocols import PROTOCOLS, settings_from
from aiida_liberi.stages.resources import Resources

if TYPE_CHECKING:
    from aiida import orm

    from aiida_liberi.formats.inputs import LoadedSystem

Decorator = Callable[[Any], Any]


def gathered(name: str, make: Callable[..., Any], parameters: Mapping[str, Decorator]) -> Decorator:
    """Add click `parameters` to a command, which gets `make(**values)` as its one argument `name`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def wrapper(**values: Any) -> Any:
            own = {key: values.pop(key) for key in parameters}
            return command(**values, **{name: make(**own)})

        for parameter in reversed(list(parameters.values())):
            wrapper = parameter(wrapper)
        return wrapper

    return decorate


profile_option = click.option(
    "--profile", "-p", metavar="NAME", help="The AiiDA profile, if not the default one."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")


@dataclass(frozen=True)
class SystemChoice:
    """The structure and its bases."""

    structure: str
    basis: tuple[str, ...]
    basis_dir: str | None
    periodic: bool | None

    def load(self) -> "LoadedSystem":
        """Read the files."""
        from aiida_liberi.formats.inputs import load_system

        return load_system(self.structure, self.basis, self.basis_dir, self.periodic)


system_options = gathered(
    "system",
    SystemChoice,
    {
        "structure": click.argument("structure"),
        "basis": click.option(
            "--basis",
            "-b",
            multiple=True,
            metavar="[SPECIES=]SOURCE[:SELECTION]",
            help="Orbitals, such as O=O5.0.pao:s2p2d1, gpaw:dzp or cc-pvdz. Repeat it for each species.",
        ),
        "basis_dir": click.option(
            "--basis-dir", metavar="DIRECTORY", help="Where to look for orbital files."
        ),
        "periodic": click.option(
            "--periodic/--molecule",
            default=None,
            help="Take a structure with a cell as a crystal, or as a molecule.",
        ),
    },
)


@dataclass(frozen=True)
class SettingsChoice:
    """The settings. Their own options override `--settings`, which overrides `--protocol`."""

    protocol: str
    source: str | None
    given: dict[str, Any]

    def load(self, profile: str | None = None) -> Settings:
        """The settings, checked. The profile is loaded only if they come from a node."""
        stored = {} if self.source is None else _stored_settings(self.source, profile)
        return settings_from(self.protocol, {**stored, **self.given})

    def node(self, settings: Settings) -> "orm.Dict":
        """The input node: that of `--settings` if nothing overrides it, so the provenance leads there."""
        from aiida import orm

        if self.source is not None and not _is_json(self.source):
            node = _settings_node(self.source)
            if Settings.from_dict(node.get_dict()) == settings:
                return node
        return orm.Dict(settings.to_dict())


def _settings_choice(protocol: str, settings: str | None, **values: Any) -> SettingsChoice:
    return SettingsChoice(
        protocol, settings, {name: value for name, value in values.items() if value is not None}
    )


def _setting_option(name: str) -> Decorator:
    declared, flag, default = DECLARATIONS[name], name.replace("_", "-"), getattr(Settings, name)
    text = declared.help if default is None else f"{declared.help}  [default: {default}]"
    if declared.kind is bool:
        return click.option(f"--{flag}/--no-{flag}", default=None, help=text)
    kind = click.Choice(declared.choices, case_sensitive=False) if declared.choices else declared.kind
    return click.option(
        f"--{flag}",
        type=kind,
        metavar=f"[{'|'.join(declared.choices)}]" if declared.choices else None,
        help=text,
    )


settings_options = gathered(
    "settings",
    _settings_choice,
    {
        "protocol": click.option(
            "--protocol",
            type=click.Choice(list(PROTOCOLS)),
            default="balanced",
            help=f"A tolerance by name: {', '.join(f'{value:.0e}' for value in PROTOCOLS.values())}.",
        ),
        "settings": click.option(
            "--settings",
            metavar="JSON|FILE|NODE",
            help="Settings by name, such as those that converge recommends.",
        ),
        **{name: _setting_option(name) for name in DECLARATIONS},
    },
)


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
        """The same, for an estimate."""
        return Resources(
            workers=self.workers, memory_mb=Resources.memory_mb if self.memory is None else self.memory
        )

    @property
    def options(self) -> dict[str, Any]:
        """The `metadata.options` of the jobs."""
        given = {"workers": self.workers, "memory_mb": self.memory, "cluster": self.cluster}
        others = {} if self.job_options is None else _read_json(self.job_options, "--job-options")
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


def _is_json(source: str) -> bool:
    """Whether `--settings` is JSON or a file, and not the number or UUID of a node."""
    return Path(source[:255]).exists() or bool(source.strip("0123456789abcdef-"))


def _stored_settings(source: str, profile: str | None) -> dict[str, Any]:
    if _is_json(source):
        return _read_json(source, "--settings")
    from aiida_liberi.cli.profile import load_profile

    load_profile(profile)
    return _settings_node(source).get_dict()


def _settings_node(source: str) -> "orm.Dict":
    """A `Dict`, or the `settings` output of a study."""
    from aiida import orm

    from aiida_liberi.cli.profile import load_node

    node = load_node(source)
    if isinstance(node, orm.ProcessNode) and "settings" in node.outputs:
        node = node.outputs.settings
    if not isinstance(node, orm.Dict):
        raise InputError(f"--settings {source}: the node is a {type(node).__name__}, and holds no settings")
    return node


def _read_json(source: str, option: str) -> dict[str, Any]:
    try:
        values = json.loads(
            source if source.lstrip().startswith("{") else Path(source).expanduser().read_bytes()
        )
    except OSError as error:
        raise InputError(f"{option} {source}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{option} {source}: this is not valid JSON: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{option} {source}: expected a JSON object, with names and values")
    return values

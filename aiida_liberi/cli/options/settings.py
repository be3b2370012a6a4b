"""The options of the numerical settings: one for each, `--protocol` and `--settings`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import Decorator, gathered, read_json
from aiida_liberi.engine.settings import DECLARATIONS, Declaration, Settings
from aiida_liberi.errors import InputError
from aiida_liberi.stages.protocols import PROTOCOLS, settings_from

if TYPE_CHECKING:
    from aiida import orm


@dataclass(frozen=True)
class SettingsChoice:
    """The values of `settings_options`.

    `given` holds the settings that were set by their own options. These override `source`, the value of
    `--settings`, which overrides `protocol`.
    """

    protocol: str
    source: str | None
    given: dict[str, Any]

    def load(self, profile: str | None = None) -> Settings:
        """The checked `Settings`. AiiDA's profile is loaded only if `--settings` names a node."""
        stored = {} if self.source is None else _stored_settings(self.source, profile)
        return settings_from(self.protocol, {**stored, **self.given})

    def node(self, settings: Settings) -> "orm.Dict":
        """The `settings` input of the WorkChain.

        If `--settings` names a node and nothing overrides it, that node is used, so that the provenance graph
        links the run to the study that recommended it.
        """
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


def setting_value(name: str, text: str) -> Any:
    """The value of a setting, from its text on the command line. ``auto`` is None."""
    if name not in DECLARATIONS:
        Settings.from_dict({name: text})  # says which name was meant
    declared, word = DECLARATIONS[name], text.strip().lower()
    if word == "auto" and getattr(Settings, name) is None:
        return None
    if declared.limits is None:
        choices = {str(choice).lower(): choice for choice in declared.choices or (True, False)}
        return declared.checked(name, choices.get(word, text))
    return number_value(name, declared, text)


def number_value(name: str, declared: Declaration, text: str) -> Any:
    """The value of a numerical setting or option from its text, if it is within the declared limits."""
    try:
        number = declared.kind(text)
    except ValueError:
        number = text
    return declared.checked(name, number)


def _is_json(source: str) -> bool:
    """Whether `--settings` is JSON or a file, and not the number or UUID of a node."""
    return Path(source[:255]).exists() or bool(source.strip("0123456789abcdef-"))


def _stored_settings(source: str, profile: str | None) -> dict[str, Any]:
    if _is_json(source):
        return read_json(source, "--settings")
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

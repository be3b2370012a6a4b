"""The options that say which settings a study varies, and which error it measures."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import gathered
from aiida_liberi.cli.options.settings import setting_value
from aiida_liberi.errors import InputError
from aiida_liberi.stages.protocols import STUDIED

if TYPE_CHECKING:
    from aiida import orm


@dataclass(frozen=True)
class StudyChoice:
    """The values of `study_options`."""

    over: str
    values: tuple[str, ...]
    quartets: tuple[str, ...]
    sample: bool | None
    parallel: int
    extend: tuple[str, ...]
    label: str

    def sweeps(self) -> tuple[list[str], dict[str, list[Any]]]:
        """The names of the settings to vary, and the lists of values that `--values` gives for some of them."""
        from aiida_liberi.workflows.criteria import checked_setting, checked_values

        values = {}
        for text in self.values:
            name, equals, rest = text.partition("=")
            name = checked_setting(name.strip().replace("-", "_"))
            if not equals or name in values:
                raise InputError(f"--values {text}: give each setting once, as in lmax_gl=4,8,12")
            values[name] = checked_values(name, [setting_value(name, word) for word in rest.split(",")])
        names = self.over.replace("-", "_").split(",") if self.over else list(values) or STUDIED
        return [checked_setting(name.strip()) for name in names], values

    def inputs(self) -> dict[str, Any]:
        """The inputs of the WorkChain. The profile must be loaded."""
        from aiida import orm

        from aiida_liberi.cli.profile import load_node

        over, values = self.sweeps()
        inputs: dict[str, Any] = {
            "over": orm.List(over),
            "candidates": orm.Dict(values),
            "max_concurrent": orm.Int(self.parallel),
            "reuse": {f"study_{n}": _study_of(load_node(node)) for n, node in enumerate(self.extend)},
            "metadata": {"label": self.label},
        }
        if self.quartets:
            inputs["quartets"] = orm.List([_quartet(text) for text in self.quartets])
        if self.sample is not None:
            inputs["sample"] = orm.Bool(self.sample)
        return inputs


study_options = gathered(
    "study",
    StudyChoice,
    {
        "over": click.option(
            "--over",
            default="",
            metavar="SETTING,...",
            help=f"The settings to vary.  [default: those of --values, or {','.join(STUDIED)}]",
        ),
        "values": click.option(
            "--values",
            multiple=True,
            metavar="SETTING=A,B,...",
            help="The values of a setting. Without them it is raised until it converges.",
        ),
        "quartets": click.option(
            "--quartet",
            "quartets",
            multiple=True,
            metavar="I,J,K,L",
            help="Measure this integral, by indices or labels such as O1:2px. Repeat it for more.",
        ),
        "sample": click.option(
            "--sample/--all-integrals",
            default=None,
            help="Measure a telling sample of blocks, or all.  [default: all in a small molecule]",
        ),
        "parallel": click.option(
            "--parallel",
            type=click.IntRange(min=1),
            default=4,
            show_default=True,
            help="The most jobs at one time.",
        ),
        "extend": click.option(
            "--extend", multiple=True, metavar="NODE", help="Reuse this study's jobs, even with --no-cache."
        ),
        "label": click.option("--label", default="", help="A name for the study and its report."),
    },
)


def _quartet(text: str) -> list[int | str]:
    words = [word.strip() for word in text.split(",")]
    return [int(word) if word.removeprefix("-").isdecimal() else word for word in words]


def _study_of(node: "orm.Node") -> "orm.Node":
    """The `study` output of the WorkChain that `--extend` names."""
    outputs = getattr(node, "outputs", ())
    if "study" not in outputs:
        raise InputError(f"--extend {node.pk}: this is not a study that has ended with a table")
    return outputs["study"]  # type: ignore[call-overload]

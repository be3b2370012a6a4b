"""The options that say which settings a study varies, and which error it measures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import gathered
from aiida_liberi.cli.options.settings import number_value, setting_value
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

    @property
    def names(self) -> list[str]:
        """The names in `--over`, or else those in `--values`."""
        words = self.over.split(",") if self.over else [text.partition("=")[0] for text in self.values]
        return [word.strip().replace("-", "_") for word in words]

    def sweeps(self) -> tuple[list[str], dict[str, list[Any]]]:
        """The names of the settings to vary, and the lists of values that `--values` gives for some of them."""
        from aiida_liberi.workflows.criteria import checked_setting, checked_values

        values = {
            name: checked_values(name, [setting_value(name, word) for word in words])
            for name, words in self._lists(checked_setting).items()
        }
        return [checked_setting(name) for name in self.names or STUDIED], values

    def gap_values(self) -> dict[str, list[Any]]:
        """The lists of values that `--values` gives for the options of a hybrid."""
        from aiida_liberi.workflows import gap_criteria

        return {
            name: [number_value(name, gap_criteria.STUDIED[name], word) for word in words]
            for name, words in self._lists(gap_criteria.checked_option).items()
        }

    def inputs(self, over: list[str], values: dict[str, list[Any]]) -> dict[str, Any]:
        """The inputs of a WorkChain that varies `over`, or with none what it does by default.

        The profile must be loaded.
        """
        from aiida import orm

        from aiida_liberi.cli.profile import load_node

        inputs: dict[str, Any] = {
            "candidates": orm.Dict(values),
            "max_concurrent": orm.Int(self.parallel),
            "reuse": {f"study_{n}": _study_of(load_node(node)) for n, node in enumerate(self.extend)},
            "metadata": {"label": self.label},
        }
        if over:
            inputs["over"] = orm.List(over)
        if self.quartets:
            inputs["quartets"] = orm.List([_quartet(text) for text in self.quartets])
        if self.sample is not None:
            inputs["sample"] = orm.Bool(self.sample)
        return inputs

    def _lists(self, checked: Callable[[str], str]) -> dict[str, list[str]]:
        """The words of each `--values`, by the name before them, which `checked` must accept."""
        lists = {}
        for text in self.values:
            name, equals, rest = text.partition("=")
            name = checked(name.strip().replace("-", "_"))
            if not equals or name in lists:
                raise InputError(f"--values {text}: give each setting once, as in lmax_gl=4,8,12")
            lists[name] = rest.split(",")
        return lists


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
            help="Measure a sample of blocks, or all.  [default: all in a small molecule]",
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

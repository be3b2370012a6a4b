"""liberi.convergence: sweep several settings, then check that their best values suffice together."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, ToContext, while_

from aiida_liberi.engine.settings import TIGHTEST, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.stages.protocols import STUDIED
from aiida_liberi.workflows import criteria
from aiida_liberi.workflows.inputs import thawed
from aiida_liberi.workflows.jobs import cause_of
from aiida_liberi.workflows.points import jobs_behind
from aiida_liberi.workflows.study import StudyWorkChain
from aiida_liberi.workflows.study_inputs import check_sweep
from aiida_liberi.workflows.sweep import SweepWorkChain
from aiida_liberi.workflows.verdicts import AUTOMATIC, in_order, recommend

_OWN_PORTS = ("over", "candidates", "metadata")


class ConvergenceWorkChain(StudyWorkChain):
    """Find the cheapest settings that meet the tolerance, against a run at higher settings in every stage."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input(
            "over", valid_type=orm.List, default=lambda: orm.List(list(STUDIED)), help="The settings to vary."
        )
        spec.input(
            "candidates",
            valid_type=orm.Dict,
            required=False,
            help="A list of values for some of them. The others are swept until they converge.",
        )
        spec.outline(
            cls.setup,
            cls.compute(),
            cls.inspect_reference,
            while_(cls.has_sweeps)(cls.run_sweep, cls.inspect_sweep),  # type: ignore[arg-type]
            while_(cls.has_candidate)(cls.ask_candidate, cls.compute()),  # type: ignore[arg-type]
            cls.results,
        )

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise `InputError` unless `over` and `candidates` describe sweeps that can be run."""
        super().check(inputs)
        over, values = inputs["over"].get_list(), _values(inputs)
        for setting in over:
            check_sweep(inputs, setting, values.get(criteria.checked_setting(setting)))
        if not over or len(set(over)) < len(over):
            raise InputError(f"`over` must name one or more settings, each once, not {over}")
        if stray := sorted(set(values) - set(over)):
            raise InputError(f"there are values for {stray[0]}, but the study is over {', '.join(over)}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | System,
        bases: Any = None,
        protocol: str = "balanced",
        *,
        over: Sequence[str] | Mapping[str, Sequence[Any] | None] = STUDIED,
        code: orm.AbstractCode | str | None = None,
        settings: Mapping[str, Any] | orm.Dict | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder of a study `over` some settings, each with its values if `over` is a mapping.

        The other parameters are those of `EriWorkChain`'s.
        """
        builder = cls.builder_for(structure, bases, protocol, code=code, settings=settings, options=options)
        builder["over"] = orm.List(
            [criteria.checked_setting(name) for name in ([over] if isinstance(over, str) else over)]
        )
        if isinstance(over, Mapping):
            given = {name: list(values) for name, values in over.items() if values is not None}
            builder["candidates"] = orm.Dict(
                {name: criteria.checked_values(name, given[name]) for name in given}
            )
        return builder

    @property
    def settings(self) -> Settings:
        """The settings that the points start from. Every studied cut-off is left to the tolerance in them."""
        swept = [name for name in self.inputs.over.get_list() if getattr(Settings, name) is None]
        return Settings.from_dict({**super().settings.to_dict(), **dict.fromkeys(swept)})

    def setup(self) -> None:
        """Queue the reference, and plan the sweeps."""
        self.start()
        over = self.inputs.over.get_list()
        if "density" in self.inputs and not self.is_fitted and "tolerance" not in over:
            over = ["tolerance", *over]  # that setting bounds an integral, and an energy sums many
        centers = _values(self.inputs).get("centers", criteria.ladder("centers", self.tolerance))
        self.ctx.plan = criteria.plan_sweeps(over, criteria.checked_values("centers", centers))
        self.ctx.planned = len(self.ctx.plan)
        self.ctx.studies, self.ctx.base, self.ctx.tried = [], self.settings.to_dict(), 0

    def has_sweeps(self) -> bool:
        """Whether a planned sweep is still to be run."""
        return bool(self.ctx.plan)

    def run_sweep(self) -> ToContext:
        """Submit the next sweep. It shares this study's reference, and the jobs of the earlier sweeps."""
        (sweep, *rest), values = self.ctx.plan, _values(self.inputs)
        setting, earlier = sweep["setting"], self.ctx.studies
        share = 0.5 if rest and setting in criteria.THRESHOLDS else 1  # leave room for the others' errors
        place = f"sweep {self.ctx.planned - len(rest)} of {self.ctx.planned}"
        inputs = {name: thawed(value) for name, value in self.inputs.items() if name not in _OWN_PORTS}
        inputs |= {
            "setting": orm.Str(setting),
            "fixed": orm.Dict(sweep["fixed"]),
            "settings": orm.Dict(self.ctx.base),
            "tolerance": orm.Float(max(share * self.tolerance, TIGHTEST)),
            "reference": self.ctx.reference,
            "reuse": {**inputs.get("reuse", {}), **{f"own_sweep_{n}": one for n, one in enumerate(earlier)}},
            "clean_workdir": orm.Bool(False),
            "metadata": {"call_link_label": f"sweep_{setting}", "label": place},
        }
        if setting in values:
            inputs["candidates"] = orm.List(values[setting])
        elif (start := criteria.start_after([study["sweeps"][0] for study in earlier], setting)) is not None:
            inputs["start"] = orm.Int(start)
        return ToContext(sweep=self.submit(SweepWorkChain, **inputs))

    def inspect_sweep(self) -> None:
        """Keep the sweep's table. Its best tolerance or threshold holds for the sweeps that follow."""
        node, setting = self.ctx.sweep, self.ctx.plan.pop(0)["setting"]
        if "study" not in node.outputs:
            cause = node.exit_message or cause_of(node)
            self.ctx.lost.append({"point": f"the sweep of {setting}", "cause": cause})
            return
        self.ctx.studies.append(node.outputs.study)
        self.ctx.jobs.update(jobs_behind([node.outputs.study]))
        if setting in criteria.THRESHOLDS and "settings" in node.outputs:
            self.ctx.base[setting] = node.outputs.settings[setting]
        elif setting in criteria.THRESHOLDS:
            self.ctx.plan = []  # no other sweep can get below its error

    def has_candidate(self) -> bool:
        """Whether no combination of values is confirmed yet, and there is another to try."""
        confirmed = any(point["error"] <= self.tolerance for point in in_order(self.ctx.compared, "joint"))
        return not (confirmed or self.ctx.lost) and self._candidate() is not None

    def ask_candidate(self) -> None:
        """Queue the next combination of the sweeps' values; and once, a point that fixes none of them."""
        chosen, base = self._candidate(), self.settings.to_dict()
        assert chosen is not None
        changes = {name: value for name, value in chosen.to_dict().items() if base.get(name) != value}
        self.ask(
            f"joint_{self.ctx.tried}", changes or {"tolerance": chosen.tolerance}, "the best values together"
        )
        if not self.ctx.tried:
            self.ask(AUTOMATIC, {}, "for comparison")
        self.ctx.tried += 1

    def results(self) -> ExitCode | None:
        """Give out the table and the recommendation."""
        studies = {f"sweep_{n}": study for n, study in enumerate(self.ctx.studies)}
        return self.conclude(
            recommend(orm.Dict(self.request()), self.ctx.reference, **studies, **self.ctx.compared)
        )

    def _candidate(self) -> Settings | None:
        sweeps = [sweep for study in self.ctx.studies for sweep in study["sweeps"]]
        return criteria.candidate(self.settings, sweeps, self.ctx.tried)


def _values(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The input `candidates`: lists of values, by setting."""
    return inputs["candidates"].get_dict() if "candidates" in inputs else {}

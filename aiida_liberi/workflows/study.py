"""The base of the studies of integrals: it chooses what to measure, and checks the reference."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder

from aiida_liberi.calculations.base import settings_of, validator
from aiida_liberi.data import IntegralsData
from aiida_liberi.data.functions import function_labels
from aiida_liberi.engine.settings import STAGES, Settings
from aiida_liberi.formats.hdf5.chosen import TELLING
from aiida_liberi.workflows import criteria
from aiida_liberi.workflows.compare import block_of, compare
from aiida_liberi.workflows.eri import EriWorkChain
from aiida_liberi.workflows.inputs import builder_of, checked_system, thawed
from aiida_liberi.workflows.queue import REFERENCE, Point, QueueWorkChain
from aiida_liberi.workflows.restart import IntegrateWorkChain
from aiida_liberi.workflows.study_inputs import RI_INPUTS, check_study, define_study, quartets_of

_MOST_FUNCTIONS, _MOST_ATOMS = 60, 12  # of a molecule whose integrals are all compared: 14 MB a point


class StudyWorkChain(QueueWorkChain):
    """The points are integrate jobs, and the measure is some integrals or an exchange energy."""

    LAST = IntegrateWorkChain

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_study(spec)
        spec.inputs.validator = validator(cls.check)

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise `InputError` if the inputs do not go together."""
        super().check(inputs)
        check_study(inputs)

    @classmethod
    def builder_for(cls, structure: Any, bases: Any, protocol: str, **given: Any) -> ProcessBuilder:
        """A builder with the inputs of `EriWorkChain.get_builder_from_protocol`."""
        run = EriWorkChain.get_builder_from_protocol(structure, bases, protocol, **given)
        names = ("structure", "bases", "settings", "code", *STAGES)
        return builder_of(
            cls, {name: value for name, value in run._inputs(prune=True).items() if name in names}
        )

    @property
    def tolerance(self) -> float:
        """The error that a point must stay below."""
        return (
            self.inputs.tolerance.value if "tolerance" in self.inputs else settings_of(self.inputs).tolerance
        )

    @property
    def settings(self) -> Settings:
        """The settings that the points start from."""
        return Settings.from_dict({"tolerance": self.tolerance, **self.inputs.settings.get_dict()})

    @property
    def is_fitted(self) -> bool:
        """Whether the points use the resolution of the identity."""
        return any(self.inputs.get(name) for name in RI_INPUTS)

    def start(self, setting: str = "tolerance") -> None:
        """Choose the measure, and ask for the reference of a sweep of `setting`."""
        context, system = self.ctx, checked_system(self.inputs)
        self.start_queue()
        context.blocks, context.quartets = None, None
        large = system.periodic or system.size > _MOST_FUNCTIONS or len(system.symbols) > _MOST_ATOMS
        if "quartets" in self.inputs:
            rows = quartets_of(system, self.inputs.quartets)
            context.quartets = orm.List(rows.tolist()).store()
            context.blocks = [list(block) for block in dict.fromkeys(block_of(system, row) for row in rows)]
        elif "density" not in self.inputs and self.inputs.get("sample", large):
            context.blocks = TELLING
        if context.reference is None:
            stages = criteria.reference_stages(
                self.settings, self.tolerance, "density" in self.inputs, setting
            )
            context.queue.append({"name": REFERENCE, "label": REFERENCE, "place": "", "stages": stages})

    def inspect_reference(self) -> ExitCode | None:
        """Stop if the reference failed or is too rough. Otherwise note its blocks, which every point must compute."""
        reference = self.ctx.reference
        if reference is None:
            return self.exit_codes.ERROR_REFERENCE_FAILED.format(cause=self.ctx.lost[0]["cause"])
        self.out(REFERENCE, reference)
        if (estimate := reference.base.attributes.get("error_estimate")) >= self.tolerance:
            return self.exit_codes.ERROR_REFERENCE_INACCURATE.format(
                cause=f"its own error may reach {estimate:.1e}, and the tolerance is {self.tolerance:g}"
            )
        if self.ctx.quartets is None and isinstance(reference, IntegralsData):
            with reference.open() as file:
                self.ctx.blocks = None if file.chosen is None else file.chosen.tolist()
        return None

    def ask(self, name: str, changes: Mapping[str, Any], place: str) -> None:
        """Queue a point with these changes to `settings`. `place` says how far into the study it is."""
        stages = criteria.by_stage(replace(self.settings, **changes))
        label = (
            ", ".join(f"{setting} = {value}" for setting, value in changes.items()) or "automatic cut-offs"
        )
        self.ctx.queue.append({"name": name, "label": label, "place": place, "stages": stages})

    def request(self) -> dict[str, Any]:
        """The description of the study for the calcfunctions in `verdicts`: tolerance, measure and lost points."""
        measure, names = "all" if self.ctx.blocks is None else "sample", []
        if "density" in self.inputs:
            measure = "energy"
        elif self.ctx.quartets is not None:
            labels = function_labels(self.ctx.reference.get_system())
            measure = "quartets"
            names = ["({} {}|{} {})".format(*(labels[n] for n in row[:4])) for row in self.ctx.quartets]
        facts = {"measure": measure, "quartets": names, "fitted": self.is_fitted, "lost": self.ctx.lost}
        return {"tolerance": self.tolerance, **facts}

    def last_inputs(self, point: Point) -> dict[str, Any]:
        """The inputs that choose the integrate job's result. The reference never uses an auxiliary basis."""
        names = () if point["name"] == REFERENCE else RI_INPUTS
        fitted = {name: thawed(self.inputs[name]) for name in names if self.inputs.get(name)}
        if "density" in self.inputs:
            return {**fitted, "density": self.inputs.density}
        if fitted or (blocks := self.ctx.blocks) is None:
            return fitted
        return {"blocks": orm.Str(blocks) if blocks == TELLING else orm.List(blocks)}

    def comparison(self, result: Any, overlaps: Any, report: orm.Dict) -> orm.Dict:
        """The largest change of the measure from the reference."""
        return compare(result, self.ctx.reference, overlaps, report, self.ctx.quartets)

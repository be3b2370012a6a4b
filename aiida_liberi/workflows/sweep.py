"""liberi.sweep: one setting, over given values or until it converges."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_

from aiida_liberi.calculations.base import settings_of, validator
from aiida_liberi.data import ContractionData, IntegralsData
from aiida_liberi.data.attributes import system_digest
from aiida_liberi.engine.settings import OF_INTERACTION, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.workflows import criteria
from aiida_liberi.workflows.compare import block_of
from aiida_liberi.workflows.inputs import checked_system
from aiida_liberi.workflows.queue import REFERENCE
from aiida_liberi.workflows.study import StudyWorkChain
from aiida_liberi.workflows.study_inputs import check_sweep, quartets_of
from aiida_liberi.workflows.verdicts import in_order, judge_sweep, judged_points


class SweepWorkChain(StudyWorkChain):
    """Vary one setting, and find its cheapest value that meets the tolerance."""

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.input("setting", valid_type=orm.Str, help="The name of the setting.")
        spec.input(
            "candidates",
            valid_type=orm.List,
            required=False,
            help="Its values. By default, until it converges.",
        )
        spec.input(
            "start",
            valid_type=orm.Int,
            required=False,
            help="Without candidates: begin at this value, or the next one up, and not at the usual first one.",
        )
        spec.input(
            "fixed",
            valid_type=orm.Dict,
            required=False,
            validator=validator(lambda node: Settings.from_dict(node.get_dict())),
            help="Settings that override `settings`, and that name this sweep among others in a report.",
        )
        spec.input(
            REFERENCE,
            valid_type=(IntegralsData, ContractionData),
            required=False,
            help="What the points are compared with. By default, the sweep computes it.",
        )
        spec.outline(
            cls.setup,
            cls.compute(),
            cls.inspect_reference,
            while_(cls.goes_on)(cls.ask_points, cls.compute()),  # type: ignore[arg-type]
            cls.results,
        )

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise `InputError` unless the setting can be swept, and a given reference fits the inputs."""
        super().check(inputs)
        check_sweep(
            inputs,
            inputs["setting"].value,
            inputs["candidates"].get_list() if "candidates" in inputs else None,
        )
        if "start" in inputs and inputs["setting"].value in criteria.THRESHOLDS:
            raise InputError("start is for a setting that counts, such as lmax_gl or ngl")
        for name in OF_INTERACTION:
            if "fixed" in inputs and name in inputs["fixed"]:
                raise InputError(f"{name} belongs in `settings`: it changes the integrals themselves")
        if REFERENCE in inputs:
            _check_reference(inputs, inputs[REFERENCE])

    @classmethod
    def get_builder_from_protocol(
        cls,
        structure: orm.StructureData | System,
        bases: Any = None,
        protocol: str = "balanced",
        *,
        setting: str,
        values: Sequence[Any] | None = None,
        code: orm.AbstractCode | str | None = None,
        settings: Mapping[str, Any] | orm.Dict | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder that sweeps `setting`. The other parameters are those of `EriWorkChain`'s."""
        builder = cls.builder_for(structure, bases, protocol, code=code, settings=settings, options=options)
        builder["setting"] = orm.Str(criteria.checked_setting(setting))
        if values is not None:
            builder["candidates"] = orm.List(criteria.checked_values(setting, list(values)))
        return builder

    @property
    def settings(self) -> Settings:
        """The settings that the points start from, with the input `fixed` applied."""
        return Settings.from_dict({**super().settings.to_dict(), **self._fixed})

    def setup(self) -> None:
        """Queue the reference, and list the values to try."""
        context, setting, given = self.ctx, self.inputs.setting.value, self.inputs.get("candidates")
        self.start(setting)
        context.is_open, lower = given is None and criteria.is_ordered(setting), []
        if given is None:
            lower = criteria.below_ladder(setting, self.settings.tolerance)
            context.ladder = [*lower, *criteria.ladder(setting, self.settings.tolerance)]
        else:
            context.ladder = criteria.checked_values(setting, given.get_list())
        if context.is_open and "start" in self.inputs:
            lower = [value for value in context.ladder[:-1] if value < self.inputs.start.value]
        context.first = context.end = len(lower)  # the values ladder[first:end] have been asked for

    def goes_on(self) -> bool:
        """Whether another value is worth trying, at either end."""
        return self._climbs() or self._descends()

    def ask_points(self) -> None:
        """Queue all the given values; or the next few of an open sweep, or the one below its cheapest."""
        context, size = self.ctx, len(self.ctx.ladder)
        if not self._climbs():
            context.first -= 1
            return self._ask_value(context.first)
        count = size
        if context.is_open:
            count = criteria.points_ahead(self._points, self.tolerance, self.inputs.max_concurrent.value)
        for n in range(context.end, min(context.end + count, size)):
            context.end += 1
            self._ask_value(n)

    def results(self) -> ExitCode | None:
        """Give out the table and the best value."""
        request = orm.Dict({**self.request(), "setting": self.inputs.setting.value, "fixed": self._fixed})
        return self.conclude(judge_sweep(request, self.ctx.reference, **self.ctx.compared))

    def _climbs(self) -> bool:
        """Whether dearer values are left, and an open sweep has neither settled nor lost a point."""
        if self.ctx.end == len(self.ctx.ladder):
            return False
        return not (self.ctx.is_open and (self.ctx.lost or criteria.is_settled(self._points)))

    def _descends(self) -> bool:
        """Whether cheaper values are left, and all points so far meet the tolerance."""
        return self.ctx.first > 0 and not self.ctx.lost and all(point["meets"] for point in self._points)

    def _ask_value(self, n: int) -> None:
        context = self.ctx
        place = f"{context.end - context.first} of {'at most ' * context.is_open}{len(context.ladder)}"
        if self.node.caller is not None and self.node.label:
            place += f", {self.node.label}"
        self.ask(f"point_{n}", {**self._fixed, self.inputs.setting.value: context.ladder[n]}, place)

    @property
    def _points(self) -> list[dict[str, Any]]:
        return judged_points(in_order(self.ctx.compared), self.tolerance)

    @property
    def _fixed(self) -> dict[str, Any]:
        return self.inputs.fixed.get_dict() if "fixed" in self.inputs else {}


def _check_reference(inputs: Mapping[str, Any], reference: IntegralsData | ContractionData) -> None:
    """Raise `InputError` unless the given reference is of this system, and holds what the study measures."""
    system, facts = checked_system(inputs), reference.base.attributes.all
    settings = settings_of(inputs)
    held = facts["system_digest"], facts["omega"], facts["settings"].get("kernel", Settings.kernel)
    if held != (system_digest(system), settings.omega or 0.0, settings.kernel):
        raise InputError("the reference belongs to another system, basis or omega, or has another kernel")
    if isinstance(reference, ContractionData):
        job = reference.creator
        theirs, ours = (None if job is None else job.inputs.density), inputs.get("density")
        if None in (theirs, ours) or _hash(theirs) != _hash(ours):
            raise InputError("the reference holds J and K, but not those of the input `density`")
    elif "density" in inputs:
        raise InputError("with a density, the reference must be its J and K")
    elif "quartets" in inputs:
        for a, b, c, d, *cells in {block_of(system, row) for row in quartets_of(system, inputs["quartets"])}:
            reference.get_block(a, b, c, d, [cells[:3], cells[3:6], cells[6:]])  # a partial set may lack it
    elif facts["partial"] and not _is_telling(reference):
        raise InputError("the reference holds chosen blocks, which say nothing about the others")


def _hash(node: Any) -> str:
    return node.base.caching.compute_hash()


def _is_telling(reference: IntegralsData) -> bool:
    """Whether a partial set holds the sample that its job chose to stand for all blocks."""
    return reference.creator is not None and isinstance(reference.creator.inputs.blocks, orm.Str)

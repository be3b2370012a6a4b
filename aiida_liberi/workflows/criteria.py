"""How a study chooses its points and judges them. These functions take and give plain values, not nodes.

A *point* is one calculation at some settings. A *sweep* is the points that vary one setting. It is *open* if
the user gave no values: it then climbs the setting's *ladder* until it converges.

A point is judged by its distance from a reference run, and never by the step from the point before it: where
symmetry removes an order, two neighbours agree exactly and are both wrong.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from aiida_liberi.engine.settings import DECLARATIONS, OF_INTERACTION, STAGES, TIGHTEST, Settings
from aiida_liberi.errors import InputError

Point = Mapping[str, Any]  # value, error, work, and whether it meets the tolerance
Sweep = Mapping[str, Any]  # setting, the `fixed` settings that set it apart, points, and the best's index

SWEEPABLE = tuple(name for name in DECLARATIONS if name not in OF_INTERACTION)
THRESHOLDS = ("ri_threshold", "tolerance")  # lower is dearer, and no other sweep gets below their error

_ORDERS = (*range(2, 18, 2), *range(20, 44, 4), 48, 56, 64)
_LADDERS: dict[str, tuple[Any, ...]] = {
    "lmax_gl": _ORDERS,
    "lmax": _ORDERS,
    "ngl": (16, 24, 32, 40, 48, 64, 80, 96, 128, 160, 224, 320),
    "ngrid": tuple(2**n for n in range(7, 17)),
    "ri_threshold": (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10),
}
# Where an open sweep goes on, a value at a time, if its first value meets the tolerance already.
_LOWER: dict[str, tuple[Any, ...]] = {
    "lmax_gl": (0, 1),
    "lmax": (0, 1),
    "ngl": (2, 4, 6, 8, 12),
    "ngrid": (16, 32, 64),
    "ri_threshold": (1e-1,),
}
_LOOSER_TOLERANCES = (1000, 300, 100, 30)
_TOLERANCES = (10, 3, 1, 0.3, 0.1, 0.03, 0.01)
_FINER, _FINER_FOR_ENERGY = 30, 300  # an energy sums the errors of many integrals
_IN_A_ROW = 2  # points that meet the tolerance, before an open sweep ends
_MOST_RAISES = 4  # of values that suffice one by one, but not together
_PATIENCE = 4  # points that bring no gain, before it gives up


def is_ordered(setting: str) -> bool:
    """Whether the values run from cheap to accurate, and are not just alternatives."""
    return setting not in DECLARATIONS or DECLARATIONS[setting].limits is not None  # else a hybrid's option


def checked_setting(setting: Any) -> str:
    """The name, if it is that of a setting that can be swept."""
    if setting not in SWEEPABLE:
        raise InputError(f"cannot sweep {setting!r}: choose from {', '.join(SWEEPABLE)}")
    return setting


def checked_values(setting: str, values: Any) -> list[Any]:
    """The values of a sweep, each once, the cheapest first."""
    if not isinstance(values, list | tuple) or not values:
        raise InputError(f"the values of {setting} must be a list of one or more, not {values!r}")
    distinct = list(dict.fromkeys(DECLARATIONS[setting].checked(setting, value) for value in values))
    return sorted(distinct, reverse=setting in THRESHOLDS) if is_ordered(setting) else distinct


def ladder(setting: str, tolerance: float) -> list[Any]:
    """The values that an open sweep tries, the cheapest first."""
    if setting == "tolerance":
        return list(dict.fromkeys(_scaled(tolerance, factor) for factor in _TOLERANCES))
    return list(_LADDERS.get(setting) or DECLARATIONS[setting].choices or (True, False))


def below_ladder(setting: str, tolerance: float) -> list[Any]:
    """The values that are cheaper still than those of `ladder`, the cheapest first."""
    if setting != "tolerance":
        return list(_LOWER.get(setting, ()))
    looser = dict.fromkeys(_scaled(tolerance, factor) for factor in _LOOSER_TOLERANCES)
    return [value for value in looser if value > ladder(setting, tolerance)[0]]


def by_stage(settings: Settings) -> dict[str, dict[str, Any]]:
    """For each stage, the settings that it reads."""
    return {stage: settings.to_dict(stage) for stage in STAGES}


def reference_stages(
    settings: Settings, tolerance: float, energy: bool, setting: str = "tolerance"
) -> dict[str, dict[str, Any]]:
    """The settings of each stage of the reference for a sweep of `setting`.

    The stages before the first that reads `setting` keep `settings`. From there on, every cut-off is left to
    a tolerance well below the study's, and lower still if the measure is an `energy`.
    """
    tight = _scaled(tolerance, 1 / (_FINER_FOR_ENERGY if energy else _FINER))
    finer = settings.automatic(min(tight, settings.tolerance))
    first = STAGES.index(DECLARATIONS[setting].stages[0])
    return {stage: (settings if n < first else finer).to_dict(stage) for n, stage in enumerate(STAGES)}


def best_of(setting: str, points: Sequence[Point]) -> int | None:
    """The index of the cheapest point that meets the tolerance.

    Of an ordered setting, all dearer points must meet it too: an error can cross zero by chance.
    """
    good = [n for n, point in enumerate(points) if point["meets"]]
    if is_ordered(setting):
        return next((n for n in good if all(point["meets"] for point in points[n:])), None)
    return min(good, key=lambda n: _price(points[n]), default=None)


def is_settled(points: Sequence[Point]) -> bool:
    """Whether an open sweep can end: it has converged, or something else bounds its error."""
    if len(points) >= _IN_A_ROW and all(point["meets"] for point in points[-_IN_A_ROW:]):
        return True
    errors = [point["error"] for point in points]
    earlier, recent = errors[:-_PATIENCE], errors[-_PATIENCE:]
    return bool(earlier) and not points[-1]["meets"] and min(recent) > 0.9 * min(earlier)


def points_ahead(points: Sequence[Point], tolerance: float, most: int) -> int:
    """How many points an open sweep runs next, up to `most`.

    The last two errors are extrapolated geometrically, to avoid points far past the tolerance.
    """
    if points and points[-1]["meets"]:
        return min(_IN_A_ROW - 1, most)
    if len(points) < 2 or points[-1]["error"] >= points[-2]["error"]:
        return most
    before, last = (point["error"] for point in points[-2:])
    return min(math.ceil(math.log(last / tolerance) / math.log(before / last)) + _IN_A_ROW - 1, most)


def plan_sweeps(over: Sequence[str], centers: Sequence[str]) -> list[dict[str, Any]]:
    """The sweeps of a study, in order, each as its `setting` and the settings that it holds `fixed`.

    A good expansion centre is one that needs a low order l. So if both are studied, the order is swept once
    for each of the `centers`.
    """
    order = next((name for name in ("lmax_gl", "lmax") if name in over and "centers" in over), None)
    plan: list[dict[str, Any]] = []
    for setting in sorted(over, key=lambda name: (*THRESHOLDS, name).index(name)):
        if setting == order:
            plan += [{"setting": setting, "fixed": {"centers": choice}} for choice in centers]
        elif setting != "centers" or order is None:
            plan.append({"setting": setting, "fixed": {}})
    return plan


def start_after(sweeps: Sequence[Sweep], setting: str) -> Any:
    """Where an open sweep begins: two values below the best of an earlier sweep of the setting, or None.

    The sweeps of two centres need much the same order, so the lowest orders would tell nothing new.
    """
    earlier = winners(sweeps).get(setting)
    return earlier and earlier["points"][max(earlier["best"] - 2, 0)]["value"]


def winners(sweeps: Sequence[Sweep]) -> dict[str, Sweep | None]:
    """For each setting, the sweep whose best point is cheapest; or None if none has converged."""
    found: dict[str, Sweep | None] = {}
    for setting in dict.fromkeys(sweep["setting"] for sweep in sweeps):
        good = [sweep for sweep in sweeps if sweep["setting"] == setting and sweep["best"] is not None]
        found[setting] = min(good, key=lambda sweep: _price(sweep["points"][sweep["best"]]), default=None)
    return found


def candidate(base: Settings, sweeps: Sequence[Sweep], raises: int = 0) -> Settings | None:
    """The settings `base` with the `joint_values` of some sweeps, or None if there are none."""
    values = joint_values(sweeps, raises)
    return None if values is None else replace(base, **values)


def joint_values(sweeps: Sequence[Sweep], raises: int = 0) -> dict[str, Any] | None:
    """The best value of every sweep at once, by setting; or None if there is no such choice.

    The errors of several cut-offs can add up. Each of the `raises` moves the worst one to its next value.
    """
    chosen = [sweep for sweep in winners(sweeps).values() if sweep is not None]
    if len(chosen) < len(winners(sweeps)) or raises > _MOST_RAISES:
        return None
    rests = [list(sweep["points"][sweep["best"] :]) for sweep in chosen]
    for _ in range(raises):
        ordered = (rest for rest, sweep in zip(rests, chosen, strict=True) if is_ordered(sweep["setting"]))
        worst = max((rest for rest in ordered if rest[1:]), key=lambda rest: rest[0]["error"], default=None)
        if worst is None:
            return None
        worst.pop(0)
    values: dict[str, Any] = {}
    for sweep, rest in zip(chosen, rests, strict=True):
        values |= {**sweep["fixed"], sweep["setting"]: rest[0]["value"]}
    return values


def _price(point: Point) -> tuple[float, float]:
    """A key that sorts points by cost. The work is an estimate, so the error decides between near ties."""
    return float(f"{point['work']:.1e}"), point["error"]


def _scaled(tolerance: float, factor: float) -> float:
    """tolerance × factor, with two digits, and within the range that the setting allows."""
    return min(max(float(f"{tolerance * factor:.2g}"), TIGHTEST), 0.1)

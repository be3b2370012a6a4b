"""The points of a study of a hybrid's gap. As in `criteria`, these functions take and give plain values.

A k mesh is studied as one number N, its points along the axis that has most. The other axes keep the
proportions of the mesh that the study starts from.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from aiida_liberi.engine.settings import Declaration
from aiida_liberi.errors import InputError
from aiida_liberi.stages.hybrid.options import OPTIONS, TIGHTEST_FIT

STUDIED = {
    "kmesh": Declaration(int, (), "The k points along the axis that has most.", limits=(1, 200)),
    "grid_step": OPTIONS["grid_step"],
    "tolerance": OPTIONS["tolerance"],
}
GAP_TOLERANCE_EV = 0.005

# The values to try, as multiples of the starting one; and the reference, as a multiple of the finest of them.
_FACTORS = {"kmesh": (0.5, 0.75, 1, 1.25), "grid_step": (1.6, 1.25, 1, 0.8), "tolerance": (10, 3, 1, 0.3)}
_REFERENCE = {"kmesh": 1.3, "grid_step": 0.8, "tolerance": 0.2}
# Up to so many atoms a study may take exact integrals unasked. In 64 atoms one K of them takes many minutes.
_FEW_ATOMS = 16


def checked_option(name: Any) -> str:
    """The name, if it is that of an option over which the gap can be studied."""
    if not isinstance(name, str) or name not in STUDIED:
        raise InputError(f"cannot study the gap over {name!r}: choose from {', '.join(STUDIED)}")
    return name


def checked_plan(over: Sequence[Any] | None, given: Mapping[str, Any], periodic: bool) -> dict[str, Any]:
    """For each option to vary, the `given` values, each once and the cheapest first; or None if it has none.

    By default the study is `over` all options, but for a molecule's k mesh.
    """
    names = [name for name in STUDIED if periodic or name != "kmesh"] if over is None else over
    plan: dict[str, Any] = dict.fromkeys(map(checked_option, names))
    if not names or len(plan) < len(names):
        raise InputError(f"`over` must name one or more options, each once, not {list(names)}")
    if "kmesh" in plan and not periodic:
        raise InputError("a molecule has no k mesh to study")
    for name, values in given.items():
        if name not in plan:
            raise InputError(f"there are values for {name}, but the study is over {', '.join(plan)}")
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"the values of {name} must be a list of one or more, not {values!r}")
        plan[name] = _cheapest_first(name, [STUDIED[name].checked(name, value) for value in values])
    return plan


def usual_values(name: str, start: Mapping[str, Any]) -> list[Any]:
    """The values that are tried if none are given: some around that of the options `start`."""
    middle = max(start[name]) if name == "kmesh" else start[name]
    return _cheapest_first(name, [_scaled(name, middle, factor) for factor in _FACTORS[name]])


def reference_value(name: str, values: Sequence[Any]) -> Any:
    """The option's value in the reference: well beyond the last and finest of `values`."""
    value = _scaled(name, values[-1], _REFERENCE[name])
    return max(value, values[-1] + 2) if name == "kmesh" else value


def values_to_try(
    plan: Mapping[str, Any], start: Mapping[str, Any], atoms: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """For each option of a `checked_plan`: its values, and its value in the reference.

    Every point of the other sweeps has the reference's tolerance. So in a large system that tolerance stays
    with the fit of K, unless the user's own values or the starting one are beyond it.
    """
    values = {name: given or usual_values(name, start) for name, given in plan.items()}
    finest = {name: reference_value(name, own) for name, own in values.items()}
    if "tolerance" in plan and atoms > _FEW_ATOMS:
        asked = plan["tolerance"] or [start["tolerance"]]
        if min(asked) >= TIGHTEST_FIT:
            values["tolerance"] = [value for value in values["tolerance"] if value >= TIGHTEST_FIT]
            finest["tolerance"] = max(finest["tolerance"], TIGHTEST_FIT)
    return values, finest


def caveat(finest: Mapping[str, Any], atoms: int) -> str | None:
    """What the user of a large system should know about a reference with the values `finest`."""
    if "tolerance" not in finest or atoms <= _FEW_ATOMS:
        return None
    if finest["tolerance"] < TIGHTEST_FIT:
        return (
            f"the reference's tolerance, {finest['tolerance']:g}, takes exact integrals, which for {atoms} atoms "
            f"cost far more than the fit of K: to stay with the fit, give tolerances from {TIGHTEST_FIT:g} up"
        )
    return (
        f"exact integrals cost too much for {atoms} atoms, so the reference takes K from the same fit as the "
        f"points, and cannot show an error that they share: to check that, give a tolerance below {TIGHTEST_FIT:g}"
    )


def options_at(start: Mapping[str, Any], values: Mapping[str, Any], pbc: Sequence[bool]) -> dict[str, Any]:
    """The options `start` with some `values` in their place, the k mesh among them as its one number."""
    options = {**start, **values}
    if "kmesh" in values:
        shares = zip(start["kmesh"], pbc, strict=True)
        options["kmesh"] = [-(-values["kmesh"] * n // max(start["kmesh"])) if own else 1 for n, own in shares]
    return options


def _cheapest_first(name: str, values: Sequence[Any]) -> list[Any]:
    return sorted(set(values), reverse=name != "kmesh")


def _scaled(name: str, value: float, factor: float) -> Any:
    """value × factor, rounded, and within the option's limits."""
    if factor == 1:
        return value
    low, high = STUDIED[name].limits or (0, math.inf)
    scaled = math.ceil(value * factor) if name == "kmesh" else float(f"{value * factor:.2g}")
    return min(max(scaled, low), high)

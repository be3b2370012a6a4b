"""The points of a study of a hybrid's gap. As in `criteria`, these functions take and give plain values.

A k mesh is studied as one number N, its points along the axis that has most. The other axes keep the
proportions of the mesh that the study starts from.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from aiida_liberi.engine.settings import Declaration
from aiida_liberi.errors import InputError
from aiida_liberi.stages.hybrid.options import OPTIONS

STUDIED = {
    "kmesh": Declaration(int, (), "The k points along the axis that has most.", limits=(1, 200)),
    "grid_step": OPTIONS["grid_step"],
    "tolerance": OPTIONS["tolerance"],
}
GAP_TOLERANCE_EV = 0.005

# The values to try, as multiples of the starting one; and the reference, as a multiple of the finest of them.
_FACTORS = {"kmesh": (0.5, 0.75, 1, 1.25), "grid_step": (1.6, 1.25, 1, 0.8), "tolerance": (10, 3, 1, 0.3)}
_REFERENCE = {"kmesh": 1.3, "grid_step": 0.8, "tolerance": 0.2}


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

"""The figures of a study."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.settings import DECLARATIONS
from aiida_liberi.report.page import COLORS
from aiida_liberi.report.radial import draw_basis
from aiida_liberi.report.table import Study, sweep_name, unit_of

Sweep = Mapping[str, Any]

_MARKERS = "os^Dv<"
_PANEL = 3.4  # inches
_COLUMNS = 3


def overview(study: Study) -> Figure:
    """The points' errors: a panel against each swept setting, and one against the cost."""
    settings = list(dict.fromkeys(sweep["setting"] for sweep in study["sweeps"]))
    figure, panels = _panels(len(settings) + 1, sharey=True)
    for n, sweep in enumerate(study["sweeps"]):
        _draw_sweep(panels[settings.index(sweep["setting"])], sweep, n)
        _draw(panels[-1], sweep, [point["work"] for point in sweep["points"]], n)
    for panel, setting in zip(panels, settings, strict=False):
        _label_setting(panel, setting, study["sweeps"])
    if (chosen := study["recommended"]) is not None:
        panels[-1].plot(chosen["work"], chosen["error"], "k*", markersize=12, label="recommended", zorder=5)
    gap = study["measure"] == "gap"
    panels[-1].set(
        xscale="linear" if gap else "log",
        xlabel=f"cost ({'CPU-seconds' if gap else 'terms of the last sum'})",
    )
    for panel in panels if study.get("automatic") else ():
        label = "starting options" if gap else "automatic cut-offs"
        panel.axhline(study["automatic"]["error"], color="0.45", linestyle=":", linewidth=1.4, label=label)
    _finish(panels, study["tolerance"], unit_of(study))
    handles, labels = panels[-1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=min(2 * len(panels), 6), frameon=False)
    return figure


def radial_functions(bases: Mapping[str, Basis]) -> Figure:
    """The radial functions of the bases, with a panel for each species."""
    figure, panels = _panels(len(bases), sharey=False)
    for panel, basis in zip(panels, bases.values(), strict=True):
        draw_basis(panel, basis)
        panel.title.set(text=_shortened(panel.get_title()), fontsize=10)
    return figure


def _panels(count: int, sharey: bool) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    width = _PANEL * (_COLUMNS if columns > 1 else 1.5)
    figure = Figure(figsize=(width, _PANEL * rows + 0.2), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel())
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def _draw_sweep(panel: Axes, sweep: Sweep, number: int) -> None:
    values = [point["value"] for point in sweep["points"]]
    _draw(panel, sweep, values if _is_number(sweep["setting"]) else list(map(str, values)), number)


def _draw(panel: Axes, sweep: Sweep, x: Sequence[Any], number: int) -> None:
    """Draw a sweep's errors against `x`, with a ring on its best point. `number` picks the colour."""
    errors, color = [point["error"] for point in sweep["points"]], COLORS[number % len(COLORS)]
    line = "-" if _is_number(sweep["setting"]) else ""
    panel.plot(
        x, errors, _MARKERS[number % len(_MARKERS)] + line, color=color, ms=4.5, label=sweep_name(sweep)
    )
    if (best := sweep["best"]) is not None:
        panel.plot([x[best]], [errors[best]], "o", markersize=12, markerfacecolor="none", color=color)


def _label_setting(panel: Axes, setting: str, sweeps: Sequence[Sweep]) -> None:
    panel.set_xlabel(
        {"kmesh": "kmesh (most points on an axis)", "grid_step": "grid_step (bohr)"}.get(setting, setting)
    )
    values = sorted({p["value"] for sweep in sweeps if sweep["setting"] == setting for p in sweep["points"]})
    if not _is_number(setting):
        panel.margins(x=0.25)
    elif setting.startswith(("lmax", "kmesh")):  # the error falls about exponentially with these
        panel.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 4, 10]))
    else:
        ticks = values[:: 1 + len(values) // 8]
        panel.set_xscale("log")
        panel.set_xticks(ticks, [f"{value:.0e}" if value < 0.02 else f"{value:g}" for value in ticks])
        panel.xaxis.set_minor_locator(NullLocator())
        panel.xaxis.set_inverted(bool(values) and values[0] < 1)  # dearer to the right, as elsewhere


def _finish(panels: Sequence[Axes], tolerance: float, unit: str) -> None:
    """Give each panel a logarithmic error axis, and a line at the tolerance."""
    for panel in panels:
        panel.axhline(tolerance, color="0.25", linestyle="--", linewidth=1, label=f"{tolerance:g} {unit}")
        panel.set_yscale("log")
        panel.grid(color="0.92")
        if (place := panel.get_subplotspec()) is not None and place.is_first_col():
            panel.set_ylabel(f"error ({unit})")


def _is_number(setting: str) -> bool:
    return setting not in DECLARATIONS or DECLARATIONS[setting].limits is not None


def _shortened(text: str, most: int = 40) -> str:
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"

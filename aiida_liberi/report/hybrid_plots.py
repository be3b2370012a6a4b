"""The figures of a hybrid calculation. The run's own curves are grey, and the hybrid's are in colour."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from aiida_liberi.data.runs import HARTREE_IN_EV
from aiida_liberi.dft.spectra import Bands, DensityOfStates
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.report.hybrid_facts import Facts, functional_name
from aiida_liberi.report.page import COLORS
from aiida_liberi.report.terminal import run_title

_GREY = "0.62"
_SPINS = ("spin up", "spin down")
_DEEPEST, _HIGHEST = -16.0, 6.0  # eV: the most that is shown below the valence edge, and above the other edge
_SAME = 0.01  # eV: levels this close are drawn as one degenerate level, or marked as a band edge


def band_structure(facts: Facts, bands: Bands, states: DensityOfStates) -> Figure:
    """A panel of bands for each spin, and the density of states beside them.

    Each calculation has its own valence edge, or in a metal its own Fermi level, as the zero of energy.
    """
    spins = facts["spins"]
    figure = Figure(figsize=(8.6 if spins == 1 else 10.2, 5), layout="constrained")
    *panels, side = figure.subplots(1, spins + 1, sharey=True, width_ratios=[*[3.4 / spins] * spins, 1])
    before = bands.before * HARTREE_IN_EV - facts["before"]["valence_ev"]
    after = bands.after * HARTREE_IN_EV - facts["after"]["valence_ev"]
    low, high = _window(np.concatenate([before, after]), max(facts["gap_ev"], facts["gap_before_ev"]))
    for spin, panel in enumerate(panels):
        _draw_bands(panel, bands, before[spin], (low, high), color=_GREY, linewidth=1)
        _draw_bands(panel, bands, after[spin], (low, high), color=COLORS[spin], linewidth=1.4)
        _mark_edges(panel, bands.distances, after[spin], facts["gap_ev"], COLORS[spin])
        _label_path(panel, bands)
        if spins == 2:
            panel.set_title(_SPINS[spin], fontsize=10)
    _draw_states(side, states, (low, high))
    for panel in (*panels, side):
        panel.axhspan(0, facts["gap_ev"], color="#FFF4D6", linewidth=0, zorder=0)
        panel.axhline(0, color="0.3", linewidth=0.6, linestyle=(0, (4, 3)), zorder=1)
        _mark_fermi_level(panel, facts["before"], _GREY)
        _mark_fermi_level(panel, facts["after"], COLORS[0])
    edges = {"valence band top" if facts[name] else "Fermi level" for name in ("gap_ev", "gap_before_ev")}
    panels[0].set(ylim=(low, high), ylabel=f"energy from the {' or '.join(sorted(edges))} (eV)")
    _legend(figure, facts)
    return figure


def level_diagram(facts: Facts, bands: Bands) -> Figure:
    """A molecule's levels before and after, side by side for each spin, on the run's own scale of energy."""
    spins, sides = facts["spins"], (facts["before"], facts["after"])
    figure = Figure(figsize=(6.4 if spins == 1 else 9.6, 5), layout="constrained")
    panels = figure.subplots(1, spins, sharey=True, squeeze=False)[0]
    levels = np.array([bands.before, bands.after])[:, :, 0] * HARTREE_IN_EV  # [side, spin, level]
    near = (levels[0] > sides[0]["valence_ev"] + _DEEPEST) & (
        levels[0] < sides[0]["conduction_ev"] + _HIGHEST
    )
    for spin, panel in enumerate(panels):
        shown = levels[:, spin, near[spin]]
        panel.plot([0.3, 0.7], shown, color="0.85", linewidth=0.7)
        for x, (edges, color) in enumerate(zip(sides, (_GREY, COLORS[spin]), strict=True)):
            for left, right, level in _level_lines(shown[x]):
                dashes = "-" if level <= edges["valence_ev"] + _SAME else (0, (1, 1))
                panel.plot([x + left, x + right], [level, level], color=color, linewidth=2, linestyle=dashes)
            if edges["gap_ev"] and _holds(shown[x], edges["conduction_ev"]):
                ends = (x, edges["valence_ev"]), (x, edges["conduction_ev"])
                panel.annotate(
                    "", *ends, arrowprops={"arrowstyle": "<->", "color": "0.25", "shrinkA": 1, "shrinkB": 1}
                )
                panel.text(x + 0.03, np.mean(ends, axis=0)[1], f"{edges['gap_ev']:.2f} eV", va="center")
                if not _holds(shown[x], edges["valence_ev"]):
                    panel.plot([x - 0.3, x + 0.3], [edges["valence_ev"]] * 2, color="0.25", linewidth=0.6)
                    panel.text(
                        x, edges["valence_ev"] - 0.15, "the other spin's HOMO", ha="center", va="top", size=8
                    )
        panel.set_xticks([0, 1], [run_title(facts), functional_name(facts)])
        panel.set_xlim(-0.45, 1.45)
        panel.tick_params(bottom=False)
        panel.spines[["top", "right", "bottom"]].set_visible(False)
        if spins == 2:
            panel.set_title(_SPINS[spin], fontsize=10)
    panels[0].set_ylabel("energy (eV)")
    keys = [Line2D([], [], color="0.3", linewidth=2, linestyle=dashes) for dashes in ("-", (0, (1, 1)))]
    figure.legend(keys, ["occupied", "empty"], loc="outside upper center", ncols=2, frameon=False)
    return figure


def loop_convergence(facts: Facts) -> Figure | None:
    """The gap, the largest move of a level and any moment, step by step. None if there is only one step."""
    steps = facts["steps"]
    if len(steps) < 2:
        return None
    curves = {"change_ev": "largest move of a level (eV)"}
    if any(step["gap_ev"] for step in steps):
        curves["gap_ev"] = "gap on the k mesh (eV)" if facts["periodic"] else "gap (eV)"
    if np.ptp([step["moment"] for step in steps]) > 1e-3:
        curves["moment"] = "magnetic moment (μB)"
    figure = Figure(figsize=(max(3.4 * len(curves) + 0.6, 5), 2.9), layout="constrained")
    for panel, (key, label) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        values = [step[key] for step in steps]
        panel.plot(range(1, len(steps) + 1), values, "o-", color=COLORS[0], markersize=4.5)
        panel.set(xlabel="step", ylabel=label)
        panel.ticklabel_format(axis="y", useOffset=False)
        if key == "change_ev" and max(values) > 0:
            panel.set_yscale("log")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="0.92")
    return figure


def _window(levels: FloatArray, gap: float) -> tuple[float, float]:
    """The range of energies to show: the whole of the upper valence bands, and the first empty ones."""
    upper = levels[..., levels.max(axis=(0, 1)) > 0.65 * _DEEPEST]
    return min(max(upper.min(initial=0.0), _DEEPEST), -2.0) - 0.6, gap + _HIGHEST


def _draw_bands(
    panel: Axes, bands: Bands, levels: FloatArray, window: tuple[float, float], color: str, linewidth: float
) -> None:
    """Draw the bands that reach into the window. The lines break where the path jumps."""
    shown = levels[:, (levels.max(axis=0) > window[0]) & (levels.min(axis=0) < window[1])]
    jumps = np.flatnonzero(np.diff(bands.distances) == 0) + 1
    x, y = np.insert(bands.distances, jumps, np.nan), np.insert(shown, jumps, np.nan, axis=0)
    if shown.size:
        panel.plot(x, y, color=color, linewidth=linewidth, marker="." * (len(levels) < 25))


def _mark_edges(panel: Axes, distances: FloatArray, levels: FloatArray, gap: float, color: str) -> None:
    """Put a dot on each band edge that the path goes through."""
    for edge in (0.0, gap) if gap else ():
        point, band = np.unravel_index(np.abs(levels - edge).argmin(), levels.shape)
        if _holds(levels[point], edge):
            panel.plot(distances[point], levels[point, band], "o", color=color, markersize=5, clip_on=False)


def _mark_fermi_level(panel: Axes, edges: Facts, color: str) -> None:
    """Draw the Fermi level of a doped semiconductor."""
    if edges.get("carriers"):
        panel.axhline(edges["fermi_ev"] - edges["valence_ev"], color=color, linewidth=1, linestyle=":")


def _label_path(panel: Axes, bands: Bands) -> None:
    """Name the special points. Two that meet at a jump share a tick, as in ``U|K``."""
    names: dict[float, list[str]] = {}
    for point, name in bands.labels:
        names.setdefault(float(bands.distances[point]), []).append(name)
    if names:
        panel.set_xticks(list(names), ["|".join(dict.fromkeys(own)) for own in names.values()])
        panel.tick_params(axis="x", length=0, labelsize=10 if len(names) < 12 else 8)
        panel.grid(axis="x", color="0.85", linewidth=0.7)
    else:
        panel.set_xlabel("distance along the k points (1/bohr)")
    if bands.distances[-1]:
        panel.set_xlim(0, bands.distances[-1])


def _draw_states(panel: Axes, states: DensityOfStates, window: tuple[float, float]) -> None:
    """The density of states, sideways. Spin up points to the right, and spin down to the left."""
    energies = states.energies * HARTREE_IN_EV
    inside = (energies >= window[0]) & (energies <= window[1])
    before, after = (curves[:, inside] / HARTREE_IN_EV for curves in (states.before, states.after))
    for spin, sign in enumerate((1, -1)[: len(after)]):
        panel.fill_betweenx(energies[inside], sign * before[spin], color="0.84", linewidth=0)
        panel.plot(sign * after[spin], energies[inside], color=COLORS[spin], linewidth=1.1)
    # The spike of a flat band must not flatten the rest.
    both = np.concatenate([before, after])
    widest = (
        1.08 * min(both.max(), 2 * np.quantile(both[both > 1e-3 * both.max()], 0.97)) if both.any() else 1
    )
    panel.set(xlim=(-widest * (len(after) - 1), widest), xlabel="states per eV and cell")
    panel.xaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    panel.tick_params(left=False)


def _legend(figure: Figure, facts: Facts) -> None:
    def entry(name: str, gap: float, edges: Facts) -> str:
        if not gap:
            return f"{name}: metal"
        doped = ", doped (Fermi level dotted)" if edges.get("carriers") else ""
        return f"{name}: gap {gap:.2f} eV{doped}"

    lines = [Line2D([], [], color=color, linewidth=2) for color in (_GREY, *COLORS[: facts["spins"]])]
    texts = [
        entry(run_title(facts), facts["gap_before_ev"], facts["before"]),
        entry(functional_name(facts), facts["gap_ev"], facts["after"]),
    ]
    keys: list[Any] = [lines[0], tuple(lines[1:])]
    figure.legend(
        keys,
        texts,
        loc="outside upper center",
        ncols=2,
        frameon=False,
        handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},
    )


def _level_lines(levels: FloatArray) -> Iterator[tuple[float, float, float]]:
    """The two ends and the height of each level's line. Degenerate levels share the width of one."""
    for group in np.split(levels, np.flatnonzero(np.diff(levels) > _SAME) + 1):
        ends = np.linspace(-0.3, 0.33, len(group) + 1)
        yield from zip(ends[:-1], ends[1:] - 0.03 / max(len(group) / 6, 1), group, strict=True)


def _holds(levels: FloatArray, energy: float) -> bool:
    return bool((np.abs(levels - energy) < _SAME).any())

"""Write a hybrid calculation to a file: its report, its plot, its bands or its Hamiltonian."""

import os
import shutil
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.data import HybridData
from aiida_liberi.data.runs import HARTREE_IN_EV
from aiida_liberi.errors import AccuracyWarning, InputError
from aiida_liberi.machine.safe_write import replacing
from aiida_liberi.report import hybrid_facts
from aiida_liberi.report.page import embedded, render, save_figure
from aiida_liberi.report.suffixes import HYBRID, PICTURES, checked_suffix
from aiida_liberi.report.terminal import run_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from aiida_liberi.dft.result import HybridResult
    from aiida_liberi.dft.spectra import Bands

_ARRAYS_VERSION = 1
_NOTICEABLE = 0.005  # eV
_CHECKED_ABOVE = 2.0  # eV: the levels up to so far above the conduction edge are compared
# functions: so large a cell folds much of its bands onto each k point, and is slow to solve at any
_ONE_POINT_ABOVE = 1000


def write_files(node: HybridData, *paths: str | os.PathLike, kpoints: ArrayLike | None = None) -> None:
    """Write a result to some files, each in the format that its suffix names.

    That is the report (.html), the plot (.png, .svg, .pdf), the bands (.txt, .npz), H(T) and S(T) for
    sisl (.TSHS), or the stored file (.h5). The bands are at `kpoints`, or else along the standard path.
    """
    if not isinstance(node, HybridData):
        raise InputError(f"expected the `hybrid` output of a hybrid calculation, not a {type(node).__name__}")
    writer = _Writer(node, kpoints)
    for path, suffix in [(path, checked_suffix(path, HYBRID, "a hybrid calculation")) for path in paths]:
        if suffix == ".tshs":
            writer.tshs(path)
            continue
        with replacing(path) as temporary:
            if suffix in PICTURES:
                save_figure(writer.spectrum(), temporary, suffix)
            else:
                {".html": writer.page, ".npz": writer.arrays, ".h5": writer.copy}.get(suffix, writer.table)(
                    temporary
                )


class _Writer:
    """A method for each format. The bands are read or computed once for all of them."""

    def __init__(self, node: HybridData, kpoints: ArrayLike | None) -> None:
        self._node, self._kpoints, self._facts = node, kpoints, hybrid_facts.facts_of(node)

    @cached_property
    def _bands(self) -> "Bands":
        return self._node.get_bands(self._kpoints)

    def spectrum(self) -> "Figure":
        """The bands and the density of states, or a molecule's levels."""
        from aiida_liberi.report.hybrid_plots import band_structure, level_diagram

        if (states := self._node.get_density_of_states()) is None:
            return level_diagram(self._facts, self._bands)
        return band_structure(self._facts, self._bands, states)

    def page(self, path: Path) -> None:
        """The HTML report."""
        from aiida_liberi.report.hybrid_plots import loop_convergence

        node, facts = self._node, self._facts
        provenance: list[tuple[str, Any]] = [("Result", node)]
        if (job := node.creator) is not None:
            provenance += [("Its job", job), ("Run", job.inputs.run), ("Bands", job.outputs.bands)]
        text = render(
            "hybrid.html",
            node,
            provenance,
            title=node.label or facts["formula"],
            facts=facts,
            functional=hybrid_facts.functional_name(facts),
            start=run_title(facts),
            headline=_headline(facts),
            outcome=hybrid_facts.loop_outcome(facts),
            warnings=hybrid_facts.stored_warnings(node),
            comparison=hybrid_facts.comparison(facts),
            details=hybrid_facts.details(facts),
            spectrum=embedded(self.spectrum()),
            loop_figure=embedded(loop_convergence(facts)),
        )
        path.write_text(text, encoding="utf-8")

    def table(self, path: Path) -> None:
        """The hybrid's bands as columns of text, with a row for each k point."""
        bands, edges = self._bands, self._facts["after"]
        spins, _, count = bands.after.shape
        special = ", ".join(f"{name} {bands.distances[point]:.6f}" for point, name in bands.labels)
        doping = f"; {hybrid_facts.doping(edges)}" if edges["carriers"] else ""
        header = [
            f"aiida-liberi bands, format version {_ARRAYS_VERSION}",
            f"{self._facts['formula']}, {hybrid_facts.functional_name(self._facts)}",
            "valence edge {valence_ev:.6f} eV, conduction edge {conduction_ev:.6f} eV, "
            "Fermi level {fermi_ev:.6f} eV".format(**edges),
            f"special points, with their distances: {special or 'none'}",
            f"columns: k1 k2 k3 (reciprocal vectors), distance (1/bohr), {count} levels (eV)"
            + f" of spin up, {count} of spin down" * (spins == 2),
            f"on top of a run in {run_title(self._facts)}{doping}",
        ]
        rows = np.column_stack([bands.points, bands.distances, *bands.after * HARTREE_IN_EV])
        np.savetxt(path, rows, "%11.6f", header="\n".join(header), encoding="utf-8")

    def arrays(self, path: Path) -> None:
        """The bands and the density of states, before and after, as NumPy arrays."""
        bands, facts = self._bands, self._facts
        content: dict[str, Any] = {
            "format_version": _ARRAYS_VERSION,
            "run_functional": run_title(facts),
            "carriers": facts["carriers"],
            "kpoints": bands.points,
            "distances": bands.distances,
            "label_points": np.array([point for point, _ in bands.labels], int),
            "labels": np.array([name for _, name in bands.labels], str),
        }
        states = self._node.get_density_of_states()
        for side, tag in (("after", ""), ("before", "_before")):
            content[f"levels{tag}_ev"] = getattr(bands, side) * HARTREE_IN_EV
            content |= {f"{name}{tag}_ev": facts[side][f"{name}_ev"] for name in ("gap", "valence", "fermi")}
            if states is not None:
                content[f"dos{tag}"] = getattr(states, side) / HARTREE_IN_EV
                content["dos_energies_ev"] = states.energies * HARTREE_IN_EV
        with open(path, "wb") as file:
            np.savez(file, **content)

    def copy(self, path: Path) -> None:
        """The node's own HDF5 file."""
        with open(path, "wb") as target, self._node.open_hdf5() as source:
            shutil.copyfileobj(source, target)

    def tshs(self, path: str | os.PathLike) -> None:
        """H(T) and S(T) in SIESTA's format. Warns if solving them does not give our bands."""
        from aiida_liberi.formats.export.tshs import write_tshs

        result = self._node.get_result()
        write_tshs(result.run, path, result.correction, result.findings.after.fermi)
        missed = _missed_by_plain_solution(result, self._node.get_bands())
        if missed > _NOTICEABLE:
            warnings.warn(
                f"the basis is nearly dependent, so a plain solution of {path} gives levels up to {missed:.2g} eV "
                "from the bands reported here",
                AccuracyWarning,
                stacklevel=3,
            )


def _missed_by_plain_solution(result: "HybridResult", stored: "Bands") -> float:
    """How far the levels of H(T) and S(T) are from the stored bands at their special points, in eV.

    Our H(k) spares nearly dependent combinations of orbitals, which no H(T) of finite range can do.
    """
    from aiida_liberi.dft.bands.levels import Trust, levels_at

    run = result.run
    special = [point for point, _ in stored.labels]
    if run.system.size > _ONE_POINT_ABOVE:
        special = sorted(special, key=lambda point: stored.points[point].any())[:1]  # Γ, if it is there
    if not special:
        return 0.0
    ours = stored.after[:, special]
    everywhere = Trust(floored_below=0.0)
    plain = levels_at(
        run.hamiltonian_blocks, run.overlap_blocks, stored.points[special], result.correction, everywhere
    )
    plain = plain[..., : ours.shape[-1]]
    low = np.minimum(ours, plain) < result.findings.after.conduction + _CHECKED_ABOVE / HARTREE_IN_EV
    return float(np.abs(plain[low] - ours[low]).max(initial=0.0) * HARTREE_IN_EV)


def _headline(facts: hybrid_facts.Facts) -> list[tuple[str, str, str]]:
    """The figures at the top of the page, each as a label, a value and a note."""
    name, periodic = hybrid_facts.functional_name(facts), facts["periodic"]
    figures = [
        (
            f"{label} gap",
            f"{edges['gap_ev']:.3f} eV" if edges["gap_ev"] else "none",
            hybrid_facts.gap_kind(edges, periodic),
        )
        for label, edges in ((run_title(facts), facts["before"]), (name, facts["after"]))
    ]
    error = f"{max(1000 * facts['gap_error_ev'], 1):.0f} meV"
    if facts["gap_ev"]:
        figures.append(("error estimate", error, "of the hybrid's gap"))
    elif hybrid_facts.has_level_error(facts):
        figures.append(("error estimate", error, "of the levels, from the Fermi level"))
    if facts["carriers"]:
        kind, count = hybrid_facts.doping(facts["after"]).split(", ")
        figures.append(("doping", kind, count))
    if facts["spins"] == 2:
        figures.append(
            (
                "magnetic moment",
                f"{facts['moment']:z.2f} μB",
                f"{facts['moment_before']:z.2f} with {run_title(facts)}",
            )
        )
    return figures

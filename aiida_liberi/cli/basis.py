"""``aiida-liberi basis``: print or plot the shells of a basis."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from tabulate import tabulate

from aiida_liberi.cli.options import json_option
from aiida_liberi.errors import InputError
from aiida_liberi.report.page import save_figure
from aiida_liberi.report.suffixes import PICTURES

if TYPE_CHECKING:
    from aiida_liberi.engine.basis import Basis


@click.command()
@click.argument("source", metavar="FILE")
@click.option("--select", metavar="s2p2d1", help="Take this many shells of each l. By default, all.")
@click.option(
    "--element", metavar="SYMBOL", help="The element, for a name such as gpaw:dzp or a file of many."
)
@click.option("--l", "momenta", metavar="0,0,1", help="For a plain table: the l of each column after r.")
@click.option("--holds", metavar="f|rf|f/r^l", help="For a plain table: what the columns hold.")
@click.option("--unit", metavar="bohr|angstrom", help="For a plain table: the unit of length.")
@click.option("--normalize", is_flag=True, help="Scale every shell to a norm of 1.")
@click.option("--plot", type=click.Path(path_type=Path), help="Draw the shells to a .png, .svg or .pdf file.")
@json_option
def basis(
    source: str,
    select: str | None,
    element: str | None,
    momenta: str | None,
    holds: str | None,
    unit: str | None,
    normalize: bool,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Print the shells, cut-offs and norms of a basis.

    FILE is an orbital file, or anything else that --basis takes: O5.0.pao:s2p2d1, O=gpaw:dzp, O=cc-pvdz.
    """
    from aiida_liberi.formats.orbitals import load_basis
    from aiida_liberi.formats.systems.assignment import split_label

    label, source = split_label(source)
    loaded = load_basis(
        source, select, element=element or label, normalize=normalize, l=momenta, holds=holds, unit=unit
    )
    if plot is not None:
        _plot(loaded, plot)
    summary = _summary(loaded)
    click.echo(json.dumps(summary, indent=2) if as_json else _table(summary))


def _summary(basis: "Basis") -> dict[str, Any]:
    """The facts of a basis, with each shell's cut-off and root-mean-square radius in bohr."""
    from aiida_liberi.engine.basis import shell_names

    shells = []
    for name, shell in zip(shell_names(basis), basis, strict=True):
        r, w = shell.quadrature()
        radius = float(w @ (shell(r) * r**2) ** 2 / shell.norm) ** 0.5
        sizes = {"points": len(shell.r), "cutoff": shell.cutoff, "rms_radius": radius, "norm": shell.norm}
        shells.append({"name": name, "l": shell.l, **sizes})
    return {
        "name": basis.name,
        "element": basis.element,
        "pseudo": basis.pseudo,
        "composition": basis.composition,
        "functions": basis.size,
        "shells": shells,
    }


def _table(summary: dict[str, Any]) -> str:
    count = f"{summary['functions']} function{'s' * (summary['functions'] > 1)}"
    facts = (summary["element"], summary["composition"], count, summary["pseudo"] and "pseudo-orbitals")
    table = tabulate(
        [list(shell.values()) for shell in summary["shells"]],
        ["shell", "l", "points", "cutoff (bohr)", "rms radius (bohr)", "norm"],
        tablefmt="plain",
        floatfmt=("", "", "", ".4f", ".4f", ".8f"),
    )
    return f"{summary['name']}: {', '.join(filter(None, facts))}\n{table}"


def _plot(basis: "Basis", path: Path) -> None:
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: the plot must end in one of {', '.join(PICTURES)}")
    from matplotlib.figure import Figure

    from aiida_liberi.machine.safe_write import replacing
    from aiida_liberi.report.radial import draw_basis

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    draw_basis(figure.subplots(), basis)
    with replacing(path) as temporary:
        save_figure(figure, temporary, path.suffix.lower())
    click.echo(f"Wrote {path}", err=True)

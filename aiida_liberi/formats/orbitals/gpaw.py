"""GPAW's ``.basis`` files, and those of the package gpaw-data."""

from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.common.elements import element_of_label
from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals.listing import Listing
from aiida_liberi.formats.orbitals.shells import tabulated
from aiida_liberi.formats.text import markup
from aiida_liberi.formats.text.source import Source, quoted


def is_gpaw(source: Source) -> bool:
    """Whether the file has GPAW's root element."""
    return "<paw_basis" in source.text.lower()


def read_gpaw(source: Source) -> Listing:
    """The functions in the order of the file. Only its name, as in ``O.dzp.basis``, tells the element."""
    root = markup.parse(source, free_text="generator")
    grids = {grid.attributes.get("id"): grid for grid in root.all("radial_grid")}
    shells = []
    for function in root.all("basis_function"):
        start, f = function.start, function.numbers()
        if (grid := grids.get(function.attributes.get("grid"))) is None:
            raise start.error("the function names no <radial_grid> of this file")
        if "ng" in function.attributes and (points := function.attribute("ng").whole(0, "ng")) != len(f):
            raise start.error(f"the function has {len(f)} values, but ng is {points}")
        shells.append(tabulated(start.place, function.attribute("l").whole(0, "l"), _mesh(grid, len(f)), f))
    if not shells:
        raise source.error("the file has no <basis_function>")
    stem = source.basename.split(".")[0]
    return Listing(shells, element=element_of_label(stem) if stem.isalpha() else None, pseudo=True)


def packaged_file(name: str, element: str) -> Path:
    """The file of gpaw-data for a name such as ``dzp`` or ``v3.dzp``."""
    try:
        import gpaw_data
    except ImportError:
        raise InputError(f"gpaw:{name} needs the package gpaw-data: pip install gpaw-data") from None
    files = Path(gpaw_data.datapath()).glob(f"{element}.*.basis.gz")
    known = {file.name.removeprefix(f"{element}.").removesuffix(".basis.gz"): file for file in files}
    if name.lower() not in known:
        others = ", ".join(f"gpaw:{other}" for other in sorted(known))
        raise InputError(f"gpaw-data has no basis {name!r} for {element}" + (others and f", only {others}"))
    return known[name.lower()]


def _mesh(grid: markup.Element, points: int) -> FloatArray:
    """The first radii of a ``<radial_grid>``, which gives r as a formula in the index i."""
    equation, i = "".join(grid.attribute("eq").words).lower(), np.arange(points, dtype=np.float64)

    def constant(name: str) -> float:
        return grid.attribute(name).real(0)

    if equation == "r=d*i":
        return constant("d") * i
    if equation == "r=a*i/(1-b*i)":
        return constant("a") * i / (1 - constant("b") * i)
    if equation == "r=a*i/(n-i)":
        return constant("a") * i / (constant("n") - i)
    raise grid.start.error(f"unknown mesh {quoted(equation)}: expected r=d*i, r=a*i/(1-b*i) or r=a*i/(n-i)")

"""The options with which `show` reads values from a stored set of integrals."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import gathered
from aiida_liberi.errors import InputError

if TYPE_CHECKING:
    from aiida_liberi.formats.hdf5.integrals import IntegralsFile


@dataclass(frozen=True)
class Reading:
    """The values of `reading_options`: single integrals, a block, the largest ones, or the labels."""

    integrals: tuple[tuple[str, ...], ...]
    block: tuple[str, ...] | None
    largest: int | None
    cells: tuple[int, ...] | None
    labels: bool

    def __post_init__(self) -> None:
        if self.cells and not (self.integrals or self.block):
            raise InputError("--cells goes with --integral or --block")
        if self.labels and (self.integrals or self.block or self.largest):
            raise InputError(
                "--labels prints the functions, and reads no integrals: ask for one or the other"
            )

    @property
    def wanted(self) -> bool:
        """Whether any of these options was given."""
        return bool(self.integrals or self.block or self.largest or self.labels)

    def print(self, node: Any, as_json: bool) -> None:
        """Print each integral, or each function's label, as a line of text or as an entry of a JSON list."""
        from aiida_liberi.data.functions import function_labels
        from aiida_liberi.report.terminal import aligned

        if node.KIND == "orbital_integrals" and not self.labels:
            raise InputError(f"node {node.pk} holds the integrals of chosen orbitals: export them as .npy")
        if node.KIND == "basis" or (node.KIND != "integrals" and not self.labels):
            raise InputError(f"node {node.pk} is a {node.KIND} node, and holds no integrals")
        names = function_labels(node.get_system())
        if self.labels:
            lines = [[str(index), name] for index, name in enumerate(names)]
            return click.echo(json.dumps(names, indent=2) if as_json else aligned(lines))
        with node.open() as file:
            rows = [
                {"indices": list(four), "labels": [names[n] for n in four], "value": value}
                | ({"cells": cells} if file.system.periodic else {})
                for value, four, cells in self._read(file)
            ]
        click.echo(json.dumps(rows, indent=2) if as_json else aligned(list(map(_line, rows)), last="right"))

    def _read(self, file: "IntegralsFile") -> Iterator[tuple[float, Sequence[int], list[list[int]]]]:
        """Each integral that is asked for, as (value, four indices, cells of the last three functions)."""
        import numpy as np

        from aiida_liberi.data.functions import atom_indices, function_indices

        cells = np.reshape(self.cells or (0,) * 9, (3, 3))
        for functions in self.integrals:
            i, j, k, l = function_indices(file.system, functions)
            yield file.value(i, j, k, l, cells), (i, j, k, l), cells.tolist()
        if self.block:
            a, b, c, d = atom_indices(file.system, self.block)
            for at, number in np.ndenumerate(file.block(a, b, c, d, cells)):
                yield float(number), (file.system.offsets[[a, b, c, d]] + at).tolist(), cells.tolist()
        for value, four, places in file.largest(self.largest) if self.largest else ():
            yield value, four, places.tolist()


def _line(row: dict[str, Any]) -> list[str]:
    places = [" ".join(map(str, cell)) for cell in row.get("cells", ())]
    return [
        *map(str, row["indices"]),
        "({} {}|{} {})".format(*row["labels"]),
        *places,
        f"{row['value']:.12f}",
    ]


reading_options = gathered(
    "reading",
    Reading,
    {
        "integrals": click.option(
            "--integral",
            "integrals",
            nargs=4,
            multiple=True,
            metavar="I J K L",
            help="Print (IJ|KL), by indices from 0 or by labels such as O1:2px. Repeat it for more.",
        ),
        "block": click.option(
            "--block", nargs=4, metavar="A B C D", help="Print the integrals of four atoms, such as O1 or 0."
        ),
        "largest": click.option(
            "--largest", type=click.IntRange(min=1), metavar="N", help="Print the N largest integrals."
        ),
        "cells": click.option(
            "--cells",
            nargs=9,
            type=click.IntRange(-(2**31), 2**31),
            metavar="N...",
            help="In a crystal: the lattice vectors of the second, third and fourth, as nine numbers.",
        ),
        "labels": click.option("--labels", is_flag=True, help="Print the index and label of every function."),
    },
)

"""Listing against the number of sets, and reading one integral against the size of its set.

    python benchmarks/queries.py

It works in a temporary profile, needs 3 GB of disk, and fails if a figure is missed.
"""

import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from common import timed

import aiida_liberi as liberi
from aiida_liberi.engine.settings import Settings
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources

NOISE = 1.3
SPD = liberi.Basis(
    [liberi.Shell.gaussian(l, a) for l, a in ((0, 0.1), (0, 0.2), (1, 0.1), (1, 0.2), (2, 0.15))]
)


def stored_set(folder, atoms):
    """Diffuse functions on a compact grid, so that no block is screened out. Gives the node and its bytes."""
    from aiida_liberi.data import IntegralsData

    positions = 1.2 * np.array(list(np.ndindex(3, 3, 3)))[:atoms]
    system, settings = liberi.System(["C"] * atoms, positions, {"C": SPD}), Settings(tolerance=1e-3)
    path = folder / "set.h5"
    write_integrals(path, overlaps_of(system, settings, Resources()), settings, Resources())
    node, size = IntegralsData(path).store(), path.stat().st_size
    path.unlink()
    return node, size


def listing_seconds(model, counts):
    """The CPU time of a filtered listing as the profile fills. Opening any HDF5 file would raise."""
    from aiida.manage import get_manager

    from aiida_liberi.data import Query

    query, seconds, made = Query(elements="C", basis="custom", accuracy=1e-3, omega=0), [], 1
    for count in counts:
        with get_manager().get_profile_storage().transaction():
            for number in range(made, count):
                copy = model.clone()
                copy.label = f"set {number}"
                copy.store()
        made = count
        with mock.patch("h5py.File", side_effect=AssertionError("the listing opened a file")):
            rows, least = timed(query.rows, repeats=15)
        assert len(rows) == count
        seconds.append(least)
        print(f"list {count:5} sets        {1e3 * least:8.1f} ms")
    return seconds


def reading_seconds(node, size):
    """The mean CPU time of one integral, from loading the node to closing its file."""
    from aiida import orm

    quartets = np.random.default_rng(0).integers(node.base.attributes.get("functions"), size=(40, 4)).tolist()
    values, least = timed(lambda: [orm.load_node(node.pk).get_value(*four) for four in quartets], repeats=5)
    assert np.count_nonzero(values) > len(values) / 2
    print(f"read from {size / 1e6:6.0f} MB    {1e3 * least / len(quartets):8.1f} ms")
    return least


def main(folder):
    from aiida_liberi.cli.profile import load_profile

    load_profile(create=True)
    few, many = listing_seconds(stored_set(folder, 1)[0], (100, 1000))
    small, large = (reading_seconds(*stored_set(folder, atoms)) for atoms in (4, 13))
    print(f"10 times the sets take {many / few:.1f} times as long to list, with no file opened")
    print(f"the large set takes {large / small:.2f} times as long to read from as the small one")
    return many / few < 10 * NOISE and large / small < NOISE


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ["AIIDA_PATH"] = home  # before AiiDA is imported
        sys.exit(0 if main(Path(home)) else "a figure is missed")

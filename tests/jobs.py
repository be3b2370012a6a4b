"""A small water molecule for the tests of jobs, as objects and as files, and a code that meets faults."""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np

from aiida_liberi.engine.system import BOHR_IN_ANGSTROM
from tests.libcint import SMALL, WATER, Twin

TWIN = Twin(*WATER, SMALL)
DENSITY = np.cos(np.add.outer(*[np.arange(TWIN.system.size) ** 1.5] * 2)) / 4


@cache
def exact(omega=None):
    return TWIN.integrals(omega=omega)


@cache
def water_run():
    """The node of a finished `liberi.eri`, with its work directories. It needs the `profile` fixture."""
    from aiida import orm

    from aiida_liberi.workflows import EriWorkChain, run_here

    builder = EriWorkChain.get_builder_from_protocol(TWIN.system)
    builder.clean_workdir = orm.Bool(False)
    node = run_here(builder)
    assert node.is_finished_ok, node.exit_message
    return node


def write_water(folder):
    """The same molecule as files. Returns the words that give it to a command."""
    rows = [
        f"{s} {x} {y} {z}"
        for s, (x, y, z) in zip(WATER[0], np.array(WATER[1]) * BOHR_IN_ANGSTROM, strict=True)
    ]
    (folder / "water.xyz").write_text("\n".join(["3", "water", *rows, ""]))
    words = [folder / "water.xyz"]
    for element, shells in SMALL.items():
        text = "".join(f"[[shell]]\nl = {l}\nexponents = [{alpha}]\n" for l, (alpha, _) in shells)
        (folder / f"{element}.toml").write_text(f'element = "{element}"\n{text}')
        words += ["--basis", f"{element}={folder / element}.toml"]
    return words


def faulty_code(folder, *faults):
    """A code that is the real program, except that its n-th integrate job meets the n-th of these faults."""
    from aiida import orm

    from aiida_liberi.calculations import local_code

    (folder / "faults.json").write_text(json.dumps(faults))
    script = folder / "python"
    words = (sys.executable, Path(__file__).with_name("faulty_program.py"), folder / "faults.json")
    script.write_text("#!/bin/sh\nexec " + " ".join(f"'{word}'" for word in words) + "\n")
    script.chmod(0o755)
    return orm.InstalledCode(local_code().computer, str(script), label=f"faulty-{folder.name}").store()

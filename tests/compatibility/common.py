"""What the scripts of `tests/test_compatibility.py` share.

They run on the release and on the checkout, so they use only the release's public interface. Each takes the
name of a file, to which it writes what it found.
"""

import contextlib
import io
import json
import pickle
import sys
import warnings
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np

import aiida_liberi as liberi

TOLERANCE = 1e-6
OMEGA = 0.3
DENSITY = np.cos(np.add.outer(*[np.arange(5) ** 1.5] * 2)) / 8
BASES = ["H=H.toml", "He=He.toml"]
FILES = {
    "molecule.xyz": "2\n\nH 0 0 0\nHe 0.3 0.4 0.6\n",
    "chain.xyz": '2\nLattice="3 0 0 0 20 0 0 0 20" pbc="T F F"\nH 0 0 0\nHe 0.9 0.3 0\n',
    "H.toml": 'element = "H"\n[[shell]]\nl = 0\nexponents = [0.8]\n[[shell]]\nl = 1\nexponents = [1.0]\n',
    "He.toml": 'element = "He"\n[[shell]]\nl = 0\nexponents = [1.2]\n',
}

warnings.simplefilter("error", liberi.AccuracyWarning)


def write_inputs():
    """Write the input files to the current directory, and return the molecule and the crystal that they hold."""
    for name, text in FILES.items():
        Path(name).write_text(text)
    np.save("density.npy", DENSITY)
    bases = dict(word.split("=") for word in BASES)
    return liberi.read_system("molecule.xyz", bases), liberi.read_system("chain.xyz", bases, periodic=True)


def main_command():
    (entry,) = entry_points(group="console_scripts", name="aiida-liberi")
    return entry.load()


def command(*words):
    """Call `aiida-liberi` in this process. With --json, return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main_command()([str(word) for word in words], standalone_mode=False)
    return json.loads(printed.getvalue()) if "--json" in words else None


def fields(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def basis_fields(basis):
    shells = [fields(shell, "l r f cutoff") for shell in basis.shells]
    return {**fields(basis, "name element size composition pseudo"), "shells": shells}


def system_fields(system):
    bases = {species: basis_fields(basis) for species, basis in system.bases.items()}
    return {**fields(system, "symbols elements positions cell pbc size offsets periodic"), "bases": bases}


def fcidump_fields(path):
    from pyscf.tools import fcidump

    content = fcidump.read(path, verbose=False)
    return {name: content[name] for name in ("NORB", "NELEC", "MS2", "ECORE", "H1", "H2")}


def save(found):
    Path(sys.argv[1]).write_bytes(pickle.dumps({"package": liberi.__file__, "found": found}))

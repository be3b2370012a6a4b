"""Open, query and export what `store.py` stored. The second argument is its UUIDs, as JSON."""

import csv
import hashlib
import json
import sys
from pathlib import Path

import aiida
import numpy as np
from aiida import orm
from common import (
    OMEGA,
    TOLERANCE,
    basis_fields,
    command,
    fcidump_fields,
    fields,
    save,
    system_fields,
    write_inputs,
)

from aiida_liberi import data
from aiida_liberi.data.functions import function_indices, function_labels
from aiida_liberi.report.table import text_table
from aiida_liberi.workflows import find_or_compute

aiida.load_profile()
molecule, chain = write_inputs()
uuids = json.loads(sys.argv[2])
nodes = {name: orm.load_node(uuid) for name, uuid in uuids.items()}


def every(kind):
    found = orm.QueryBuilder().append(kind, tag="node").order_by({"node": "id"}).all(flat=True)
    assert found, kind
    return found


def pair_fields(pair):
    return [fields(part, "center lmax kmax values") for part in pair.parts]


def inputs_and_intermediates():
    return {
        "bases": [(basis_fields(node.get_basis()), node.get_original()) for node in every(data.BasisData)],
        "densities": [(node.get_array(), node.kmesh) for node in every(data.DensityData)],
        "transforms": [
            {name: fields(each, "k values r2 laplacian k_range") for name, each in transforms.bases.items()}
            for transforms in (node.get_transforms() for node in every(data.TransformsData))
        ],
        "overlaps": [
            [pair_fields(overlaps.densities[n]) for n in overlaps.density_of]
            for overlaps in (node.get_overlaps() for node in every(data.OverlapsData))
        ],
        "pairs": [pair_fields(node.get_pair(1)) for node in every(data.OverlapsData)],
        "processes": [(node.process_class.__name__, node.exit_status) for node in every(orm.WorkChainNode)],
        "jobs": [(node.process_class.__name__, node.exit_status) for node in every(orm.CalcJobNode)],
    }


def results():
    integrals, crystal, jk, factor = (nodes[name] for name in ("integrals", "crystal", "jk", "factor"))
    with integrals.open() as file:
        largest = file.largest(3)
    return {
        "systems": [system_fields(node.get_system()) for node in (integrals, crystal, jk, factor)],
        "array": integrals.get_array(),
        "packed": integrals.get_array(True, "pyscf"),
        "value": integrals.get_value(*function_indices(molecule, ["H1:2px", "He1:1s", "H1:2py", 0])),
        "labels": function_labels(integrals.get_system()),
        "block": integrals.get_block(1, 0, 0, 0),
        "gradient": integrals.get_gradient_block(0, 1, 0, 1),
        "largest": largest,
        "crystal": crystal.get_block(0, 1, 0, 0, [[0, 0, 0], [1, 0, 0], [1, 0, 0]]),
        "jk": jk.get_jk("siesta"),
        "contracted": {name: jk.get_array(name) for name in jk.names},
        "factor": (factor.get_factor("pyscf"), factor.get_array("B", 2)),
    }


def queries():
    filters = {
        "all": {},
        "jk": {"kind": "jk", "formula": "HeH"},
        "factor": {"kind": "factor", "elements": ["He"]},
        "screened": {"omega": OMEGA},
        "accurate": {"accuracy": TOLERANCE, "system": molecule},
        "points": {"settings": {"lmax_gl": 8}},
        "bases": {"kind": "basis"},
    }
    rows = {name: data.Query(**keywords).rows() for name, keywords in filters.items()}
    assert all(rows.values()), rows
    assert "lmax_gl" in text_table(nodes["study"].outputs.study.get_dict())
    return {
        "rows": rows,
        "found": data.find_integrals(chain, 1e-4, OMEGA).uuid,
        "not computed": find_or_compute(molecule, TOLERANCE, derivatives=True).uuid,
        "list": command("list", "--element", "H", "--all", "--json"),
        "show": {name: command("show", uuid, "--json") for name, uuid in uuids.items()},
        "block": command("show", uuids["integrals"], "--block", "H1", "He1", "H1", "H1", "--json"),
    }


def exported(name, suffix, *words):
    path = Path(f"{name}.{suffix}")
    command("export", uuids[name], "--output", path, *words)
    return path


def listing(path):
    header = {line for line in path.read_text().splitlines() if line.startswith("#") and "=" in line}
    return header, np.unique(np.loadtxt(path), axis=0)  # the lines come in no set order


def exports():
    assert uuids["study"] in exported("study", "html").read_text()
    assert exported("study", "png").read_bytes().startswith(b"\x89PNG")
    stored = ("integrals", "crystal", "jk", "factor")
    return {
        "h5": {name: hashlib.sha256(exported(name, "h5").read_bytes()).hexdigest() for name in stored},
        "npy": np.load(exported("integrals", "npy", "--convention=openmx", "--derivatives-output=d.npy")),
        "derivatives": np.load("d.npy"),
        "txt": [listing(exported(name, "txt")) for name in ("integrals", "crystal")],
        "npz": dict(np.load(exported("jk", "npz", "--convention=abacus"))),
        "factor": np.load(exported("factor", "npy")),
        "csv": list(csv.DictReader(exported("study", "csv").read_text().splitlines())),
    }


def derived():
    """What is computed from the stored numbers, and so need not repeat to the last digit."""
    parts = every(data.OverlapsData)[0].get_pair(1).parts
    return {
        "transform": [part.transform(np.array([0.5, 2.0])) for part in parts],
        "fcidump": fcidump_fields(exported("integrals", "fcidump", "--charge=1")),
    }


save({topic.__name__: topic() for topic in (inputs_and_intermediates, results, queries, exports, derived)})

"""J, K and their forces for a density matrix of water: ``verdi run workflows/forces.py``."""

import sys
from pathlib import Path

import numpy as np
from aiida import orm
from aiida.plugins import WorkflowFactory

from aiida_liberi.data import DensityData
from aiida_liberi.formats.systems.loading import read_system
from aiida_liberi.workflows import run_here

water = read_system(Path(sys.argv[0]).with_name("water.xyz"), "gpaw:dzp")

# Free atoms: 2s² 2p⁴ on oxygen, whose first four functions those are, and 1s¹ on each hydrogen.
occupations = np.zeros(water.size)
occupations[:4], occupations[water.offsets[1:3]] = (2, 4 / 3, 4 / 3, 4 / 3), 1

builder = WorkflowFactory("liberi.eri").get_builder_from_protocol(water, protocol="balanced")
builder.density = DensityData(np.diag(occupations))
builder.forces = orm.Bool(True)

node = run_here(builder)
if not node.is_finished_ok:
    raise SystemExit(node.exit_message)

result = node.outputs.jk
print(f"½ tr(DK) = {result.get_array('exchange_energy'):.7f} hartree, in the node {result.pk}. Its gradient:")
print(result.get_array("dK").round(6))

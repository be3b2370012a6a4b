"""The first stage alone: ``verdi run calculations/transform_orbitals.py``."""

from aiida import orm
from aiida.plugins import CalculationFactory

import aiida_liberi as liberi
from aiida_liberi.calculations import local_code
from aiida_liberi.data import BasisData
from aiida_liberi.workflows import run_here

builder = CalculationFactory("liberi.transform_orbitals").get_builder()
builder.code = local_code()  # or orm.load_code("liberi@cluster")
builder.bases = {kind: BasisData.get_or_create(liberi.load_basis("gpaw:dzp", element=kind)) for kind in "OH"}
builder.settings = orm.Dict({"tolerance": 1e-6, "sbt": "linear"})

node = run_here(builder)  # or aiida.engine.submit(builder), for the daemon
if not node.is_finished_ok:
    raise SystemExit(node.exit_message)

transforms = node.outputs.transforms
for kind, transformed in transforms.get_transforms().bases.items():
    print(f"{kind}: {len(transformed.values)} shells, k up to {transformed.k_range.max():.1f} / bohr")
print(f"Next: verdi run calculations/build_overlaps.py {transforms.pk}")

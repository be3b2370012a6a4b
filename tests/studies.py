"""What the tests of studies and queries share. It all needs the `profile` fixture."""

import tempfile
import warnings
from functools import cache
from pathlib import Path

from aiida import orm

import aiida_liberi as liberi
from aiida_liberi.data import ContractionData, FactorData, IntegralsData
from aiida_liberi.engine.settings import Settings
from aiida_liberi.formats.hdf5.arrays import write_arrays
from aiida_liberi.stages.integrate.jk import contract
from aiida_liberi.stages.integrate.ri.fit import fit
from aiida_liberi.stages.integrate.stored import write_integrals
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.workflows import ConvergenceWorkChain, run_here
from aiida_liberi.workflows.jobs import jobs_of
from tests.jobs import TWIN

HOSTILE = '=1+1<script>alert("x")</script>\'; touch hacked $(touch hacked) $\\frac{$'
ONE = Resources(workers=1)


def renamed(system, name):
    bases = {label: liberi.Basis(basis.shells, name) for label, basis in system.bases.items()}
    return liberi.System(system.symbols, system.positions, bases)


@cache
def water_study():
    """A finished `liberi.convergence`, with caching off, whose label and bases have a hostile name."""
    over = {"lmax_gl": [2, 10], "centers": ["C1", "C3"], "ngl": [8, 48]}
    builder = ConvergenceWorkChain.get_builder_from_protocol(
        renamed(TWIN.system, HOSTILE), over=over, settings={"tolerance": 1e-5}
    )
    builder.metadata.label, builder.max_concurrent = HOSTILE, orm.Int(2)
    node = run_here(builder, cache=False)
    assert node.is_finished_ok, node.exit_message
    return node


def jobs(node, stage):
    return [job for job in jobs_of(node) if job.process_type.endswith(stage)]


def stored(system, *, blocks=None, derivatives=False, density=None, auxiliary=None, **settings):
    """A stored result, made without a job."""
    chosen = Settings(**settings)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", liberi.AccuracyWarning)
        path, overlaps = Path(folder) / "result.h5", overlaps_of(system, chosen, ONE)
        if density is None and auxiliary is None:
            write_integrals(path, overlaps, chosen, ONE, derivatives, blocks)
            return IntegralsData(path).store()
        if auxiliary is None:
            kind, result, extras = ContractionData, contract(overlaps, density, chosen, ONE), {}
        else:
            kind, result = FactorData, fit(overlaps, auxiliary, chosen, ONE)
            extras = {"auxiliary_names": sorted(basis.name for basis in result.auxiliary.values())}
        write_arrays(path, kind.KIND, result.arrays, {**result.report.lasting(), **extras}, system)
        return kind(path).store()

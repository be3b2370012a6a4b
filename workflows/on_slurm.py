"""Water through the Slurm of this machine, with two tasks: ``python on_slurm.py [NODES]``.

It registers a computer named "slurm" in the default profile. slurm.sh runs it against a throw-away Slurm.
"""

import sys
from pathlib import Path

import numpy as np
from aiida import orm
from aiida.manage import get_config

import aiida_liberi as liberi
from aiida_liberi.cli.profile import load_profile
from aiida_liberi.formats.systems.loading import read_system
from aiida_liberi.workflows import EriWorkChain, run_here
from aiida_liberi.workflows.jobs import cause_of, jobs_of


def slurm_code(workdir):
    """This Python, behind sbatch. On a cluster the transport is SSH, and the paths are the cluster's."""
    if orm.Computer.collection.find({"label": "slurm"}):
        return orm.load_code("liberi@slurm")
    computer = orm.Computer(
        "slurm", "localhost", "", "core.local", "core.slurm", workdir=str(workdir)
    ).store()
    computer.set_minimum_job_poll_interval(0.5)
    computer.configure(safe_interval=0, use_login_shell=False)
    return orm.InstalledCode(computer, sys.executable, label="liberi").store()


def main(nodes=1):
    load_profile(create=True)
    water = read_system(Path(sys.argv[0]).with_name("water.xyz"), "gpaw:dzp")
    resources = {"num_machines": nodes, "num_mpiprocs_per_machine": max(2 // nodes, 1)}
    builder = EriWorkChain.get_builder_from_protocol(
        water,
        code=slurm_code(Path(get_config().dirpath) / "scratch" / "slurm"),
        options={"resources": resources, "max_wallclock_seconds": 600},
    )
    node = run_here(builder, cache=False)
    if not node.is_finished_ok:
        sys.exit(cause_of(node))
    for job in jobs_of(node):
        report = job.outputs.report
        print(f"{job.process_label}: Slurm job {job.get_job_id()}, {report['workers']} workers", end="")
        print(f" through {report['scheduler']}" if report["scheduler"] else "")
    difference = np.abs(node.outputs.integrals.get_array() - liberi.eri(water, workers=1)).max()
    print(f"largest difference from one thread in this process: {difference:.1e}")
    sys.exit(0 if difference <= 1e-12 else "the numbers differ")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

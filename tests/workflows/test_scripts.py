import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule

import aiida_liberi as liberi
from aiida_liberi.formats.systems.loading import read_system

ROOT = Path(__file__).parents[2]
WATER = ROOT / "workflows" / "water.xyz"


def printed(output, label):
    return float(re.search(rf"{re.escape(label)} = (\S+)", output)[1])


def test_verdi_runs_the_script_of_each_stage(profile, shell, tmp_path):
    output = shell("verdi", "run", ROOT / "calculations" / "integrate.py", cwd=tmp_path).stdout
    expected = liberi.eri(read_system(molecule("H2O"), "gpaw:dzp"), omega=0.11)[0, 0, 0, 0]
    assert printed(output, "(00|00)") == pytest.approx(expected, abs=1e-7)


@pytest.mark.system
def test_verdi_runs_the_scripts_of_whole_runs(profile, shell, tmp_path):
    integrals = liberi.eri(read_system(WATER, "gpaw:dzp"))
    output = shell("verdi", "run", ROOT / "workflows" / "eri.py", cwd=tmp_path).stdout
    assert printed(output, "(00|00)") == pytest.approx(integrals[0, 0, 0, 0], abs=1e-7)
    output = shell("verdi", "run", ROOT / "workflows" / "forces.py", cwd=tmp_path).stdout
    occupations = np.zeros(23)
    occupations[[0, 1, 2, 3, 13, 18]] = 2, 4 / 3, 4 / 3, 4 / 3, 1, 1
    expected = np.einsum("ijji,i,j", integrals, occupations, occupations) / 2
    assert printed(output, "½ tr(DK)") == pytest.approx(expected, abs=1e-5)


@pytest.mark.system
@pytest.mark.parametrize(("nodes", "protocol"), [(1, "tcp"), (2, "tls")])
def test_the_workchain_runs_through_slurm_with_two_tasks(nodes, protocol):
    if os.geteuid() or not shutil.which("slurmctld"):
        pytest.skip("needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2")
    command = [ROOT / "workflows" / "slurm.sh", sys.executable, str(nodes)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
    assert f"IntegrateCalculation: Slurm job 3, 2 workers through {protocol}://127.0.0.1:" in result.stdout

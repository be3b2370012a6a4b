"""Runs over both of AiiDA's SSH transports, against a real sshd that listens on loopback for these tests alone."""

import getpass
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from aiida import engine, orm

from aiida_liberi.workflows import EriWorkChain, eri, run_here
from aiida_liberi.workflows.jobs import cause_of, cleaning_warning, jobs_of
from tests.jobs import TWIN, exact, faulty_code, write_water

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("ssh"), pytest.mark.usefixtures("profile")]
both_transports = pytest.mark.parametrize("transport", ["core.ssh", "core.ssh_async"])

SSHD = "/usr/sbin/sshd"
SERVER = """
ListenAddress 127.0.0.1:{port}
HostKey {folder}/host_key
AuthorizedKeysFile {folder}/authorized_keys
PidFile none
StrictModes no
UsePAM no
PasswordAuthentication no
KbdInteractiveAuthentication no
PermitUserRC no
DisableForwarding yes
SetEnv HOME={folder} OMP_NUM_THREADS=1
Subsystem sftp internal-sftp
"""
# In mounts of its own, sshd gets the /run/sshd that it insists on, and a file system that is full.
START = """
mount -t tmpfs tmpfs /run && mkdir -m 755 /run/sshd
mount -t tmpfs -o size=4k tmpfs full && head -c 4096 /dev/zero > full/ballast
exec "$0" -D -e -f "$PWD/sshd_config"
"""


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)


@pytest.fixture(scope="module")
def sshd(tmp_path_factory):
    """The server's folder, which also serves as the user's home, and its port."""
    if os.geteuid() or not os.path.exists(SSHD):
        pytest.skip("needs root, and Debian's openssh-server")
    folder = tmp_path_factory.mktemp("sshd")
    for name in (".ssh", "full"):
        (folder / name).mkdir()
    for name in ("host_key", "user_key", "other_key"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    (folder / "sshd_config").write_text(SERVER.format(folder=folder, port=port))
    (folder / ".ssh/known_hosts").write_text(f"[127.0.0.1]:{port} {(folder / 'host_key.pub').read_text()}")
    (folder / ".ssh/config").write_text(f"Host *\n Port {port}\n IdentityFile {folder}/user_key\n")
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(["unshare", "--mount", "sh", "-ec", START, SSHD], cwd=folder, stderr=log)
    try:
        wait_for(lambda: server.poll() is not None or "listening" in (folder / "log").read_text())
        assert server.poll() is None, (folder / "log").read_text()
        yield folder, port
    finally:
        server.terminate()
        server.wait()


class Cluster:
    """Registers computers that lead to the server, and decides which key it lets in."""

    def __init__(self, folder, port, scratch):
        self.folder, self.port, self.scratch = folder, port, scratch
        self.admit("user_key")

    def admit(self, key):
        (self.folder / "authorized_keys").write_text((self.folder / f"{key}.pub").read_text())

    def code(self, transport, workdir=None, python=sys.executable):
        workdir = str(workdir or self.scratch / "work")
        computer = orm.Computer(self.scratch.name, "127.0.0.1", "", transport, "core.direct", workdir).store()
        computer.set_minimum_job_poll_interval(1)
        paramiko = {
            "username": getpass.getuser(),
            "port": self.port,
            "key_filename": str(self.folder / "user_key"),
            "look_for_keys": False,
            "allow_agent": False,
            "load_system_host_keys": True,
        }
        computer.configure(
            safe_interval=0, use_login_shell=False, **paramiko if transport == "core.ssh" else {}
        )
        return orm.InstalledCode(computer, str(python), label="liberi").store()


@pytest.fixture
def cluster(sshd, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(sshd[0]))  # where both SSH libraries look for .ssh
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    return Cluster(*sshd, tmp_path)


@both_transports
def test_the_command_runs_over_ssh_with_no_daemon(cluster, shell, tmp_path, transport):
    words = [*write_water(tmp_path), "--code", cluster.code(transport).full_label, "-o", "eri.npy", "--json"]
    result = shell("aiida-liberi", "run", *words, "--workers", 1, cwd=tmp_path)
    np.testing.assert_allclose(np.load(tmp_path / "eri.npy"), exact(), atol=1e-6, rtol=0)
    assert (json.loads(result.stdout)["warnings"], list(tmp_path.glob("work/*/*/*"))) == ([], [])


def test_the_daemon_runs_over_both_transports(cluster, daemon, tmp_path):
    nodes = []
    for transport in ("core.ssh", "core.ssh_async"):
        code = Cluster(cluster.folder, cluster.port, tmp_path / f"daemon-{transport}").code(transport)
        builder = EriWorkChain.get_builder_from_protocol(TWIN.system, code=code, options={"workers": 1})
        nodes.append(engine.submit(builder))
    wait_for(lambda: all(node.is_terminated for node in nodes))
    for node in nodes:
        assert node.is_finished_ok, cause_of(node)
        np.testing.assert_allclose(node.outputs.integrals.get_array(), exact(), atol=1e-6, rtol=0)
    assert list(tmp_path.glob("*/work/*/*/*")) == []


@both_transports
@pytest.mark.parametrize(("fault", "cause"), [("key", "cannot log in to"), ("disk", "is there room")])
def test_a_wrong_key_or_a_full_disk_gives_one_line_at_the_first_try(
    cluster, shell, tmp_path, transport, fault, cause
):
    code = cluster.code(transport, workdir=cluster.folder / "full" if fault == "disk" else None)
    cluster.admit("other_key" if fault == "key" else "user_key")
    before = (cluster.folder / "log").read_text().count("Connection closed by authenticating")
    result = shell("aiida-liberi", "run", *write_water(tmp_path), "--code", code.full_label, check=False)
    job, error = result.stderr.splitlines()
    assert (result.returncode, job.split()) == (1, ["transform-orbitals", "stopped"]), result.stderr
    assert error.startswith("Error: ")
    assert cause in error
    assert (cluster.folder / "log").read_text().count("Connection closed by authenticating") <= before + 1


@both_transports
def test_a_refused_login_while_cleaning_leaves_the_run_finished(cluster, monkeypatch, transport):
    clean = eri.clean_workdirs
    monkeypatch.setattr(eri, "clean_workdirs", lambda node: (cluster.admit("other_key"), clean(node)))
    code = cluster.code(transport)
    node = run_here(EriWorkChain.get_builder_from_protocol(TWIN.system, code=code, options={"workers": 1}))
    assert node.is_finished_ok
    np.testing.assert_allclose(node.outputs.integrals.get_array(), exact(), atol=1e-6, rtol=0)
    assert f"verdi calcjob cleanworkdir {jobs_of(node)[0].pk}" in cleaning_warning(node)
    assert not jobs_of(node)[-1].outputs.remote_folder.is_cleaned


@pytest.mark.parametrize("connected", [True, False])
def test_one_ctrl_c_stops_a_run_even_after_the_connection_is_lost(cluster, tmp_path, connected):
    code = cluster.code("core.ssh_async", python=faulty_code(tmp_path, "hang").filepath_executable)
    words = ["run", *write_water(tmp_path), "--code", code.full_label, "--workers", "1"]
    errors, hanging = tmp_path / "errors", tmp_path / "hanging.pid"
    with errors.open("w") as file:
        command = subprocess.Popen([Path(sys.executable).with_name("aiida-liberi"), *words], stderr=file)
    try:
        wait_for(lambda: (hanging.exists() and hanging.read_text()) or command.poll() is not None)
        job = psutil.Process(int(hanging.read_text()))
        if not connected:
            cluster.admit("other_key")
            wait_for(lambda: "AiiDA tries again" in errors.read_text())
        command.send_signal(signal.SIGINT)
        assert command.wait(120) == 130
    finally:
        command.kill()
    assert ("may still run" in errors.read_text()) is not connected
    assert "Traceback" not in errors.read_text()
    if not connected:
        job.kill()
    wait_for(lambda: not job.is_running() or job.status() == psutil.STATUS_ZOMBIE)

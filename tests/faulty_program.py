"""The stage program, with the next fault from the list in the file that is its argument."""

import json
import os
import resource
import signal
import sys
import time
from pathlib import Path

import aiida_liberi
from aiida_liberi.stages.parallel import checkpoint, release
from aiida_liberi.stages.program import main as program
from aiida_liberi.stages.program import workdir

AFTER = 3  # tasks


def next_fault(plan):
    faults = json.loads(plan.read_text())
    if not faults or json.loads(Path("job.json").read_text())["stage"] != "integrate":
        return None
    plan.write_text(json.dumps(faults[1:]))
    return faults[0]


def in_mid_run(action):
    usual, calls = program._Progress.__call__, []
    checkpoint._SHORTEST_INTERVAL, checkpoint._SHARE = 0.0, 1e9  # this job is over in less than a second

    def progress(self, done, total):
        calls.append(done)
        if len(calls) == AFTER:
            action(self)
        usual(self, done, total)

    program._Progress.__call__ = progress


def hang(_):
    Path(sys.argv[1]).with_name("hanging.pid").write_text(str(os.getpid()))
    time.sleep(120)


if __name__ == "__main__":
    fault = next_fault(Path(sys.argv[1]))
    actions = {
        "kill": lambda _: os.kill(os.getpid(), signal.SIGKILL),
        "memory": lambda _: bytearray(2**60),
        "walltime": lambda progress: setattr(progress, "_deadline", 0),
        "hang": hang,
    }
    if fault in actions:
        in_mid_run(actions[fault])
    if fault == "kill at the start":
        workdir.write_report(Path(), {"status": "running"})
        os.kill(os.getpid(), signal.SIGKILL)
    if fault == "walltime with nothing saved":
        workdir.checkpoint_stamps = lambda _: set()
        in_mid_run(actions["walltime"])
    if fault == "another version":
        aiida_liberi.__version__ = "9.9"
    if fault == "other results":
        release.RESULTS_VERSION += 1
    if fault == "the first release":  # which neither checks the sender nor reports its version of the results
        release.Release.check = lambda *_: None
        release.Release._asdict = lambda self: {"version": self.version}
    if fault == "full disk":
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
    if fault == "cut-off input":
        os.truncate("overlaps.h5", os.path.getsize("overlaps.h5") // 2)
    status = program.main()
    if fault == "damaged output":
        import h5py

        with h5py.File("result.h5", "r+") as file:
            file["values"][7] += 1e-3
    sys.exit(status)

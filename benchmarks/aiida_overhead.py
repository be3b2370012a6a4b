"""Warm water through `aiida-liberi run`, against a WorkChain of three trivial jobs on the same profile.

Both are whole programs, timed by the wall clock, in turns. No stage comes from the cache. The yardstick runs
once as any script would run it, and once with the command's own quick polling, which is the harder test.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REPEATS = 3
WATER = Path(__file__).parents[1] / "workflows" / "water.xyz"


def trivial(how):
    """Three additions in bash, one after the other, on the computer that the command uses."""
    from aiida import engine, load_profile, orm
    from aiida.calculations.arithmetic.add import ArithmeticAddCalculation

    load_profile()
    code = orm.InstalledCode(orm.load_computer("liberi-local"), "/bin/bash", label="bash").store()

    class ThreeJobs(engine.WorkChain):
        @classmethod
        def define(cls, spec):
            super().define(spec)
            spec.outline(cls.add, cls.add, cls.add, cls.end)

        def end(self):
            """A WorkChain does not wait for the job of its last step."""

        def add(self):
            return engine.ToContext(
                job=self.submit(ArithmeticAddCalculation, code=code, x=orm.Int(1), y=orm.Int(2))
            )

    globals()["ThreeJobs"], ThreeJobs.__qualname__ = (
        ThreeJobs,
        "ThreeJobs",
    )  # AiiDA finds a process by its name
    if how == "quick":
        from aiida_liberi.workflows import run_here

        node = run_here(ThreeJobs.get_builder(), cache=False)
    else:
        node = engine.run_get_node(ThreeJobs).node
    assert [job.outputs.sum.value for job in node.called] == [3, 3, 3]


def main():
    command = [sys.executable, "-m", "aiida_liberi.cli", "run", WATER, "--basis", "gpaw:dzp"]
    programs = {
        "water": [*command, "--no-cache", "--output", "eri.npy"],
        "water, from the cache": command,
        "three trivial jobs": [sys.executable, __file__, "usual"],
        "three trivial jobs, quick polling": [sys.executable, __file__, "quick"],
        "--help": [sys.executable, "-m", "aiida_liberi.cli", "--help"],
    }
    seconds = {name: [] for name in programs}
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "AIIDA_PATH": folder}
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)  # warm up
        for _ in range(REPEATS):
            for name, program in programs.items():
                start = time.perf_counter()
                subprocess.run(program, cwd=folder, env=environment, check=True, capture_output=True)
                seconds[name].append(time.perf_counter() - start)
    best = {name: min(times) for name, times in seconds.items()}
    for name, value in best.items():
        ratio = (
            f"   water takes {best['water'] / value:.2f} times this (at most 3)" if "trivial" in name else ""
        )
        print(f"{name:<34} {value:5.1f} s{ratio}")


if __name__ == "__main__":
    trivial(sys.argv[1]) if sys.argv[1:] else main()

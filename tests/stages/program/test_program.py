import json
import subprocess
import sys

import pytest

from aiida_liberi import ResourceError
from aiida_liberi.machine.capacity import require_disk, require_memory
from aiida_liberi.stages.program import main as program
from aiida_liberi.stages.program import workdir
from aiida_liberi.stages.program.failures import failure_of


def report(directory):
    return json.loads((directory / workdir.REPORT).read_text())


def test_a_lack_of_room_is_told_by_its_kind(tmp_path):
    with pytest.raises(ResourceError) as memory:
        require_memory(1e30)
    (folder := tmp_path / "out of memory").mkdir()
    with pytest.raises(ResourceError) as disk:
        require_disk(1e30, folder)
    assert [failure_of(caught.value) for caught in (memory, disk)] == ["out_of_memory", "disk_full"]


@pytest.mark.parametrize(
    ("job", "status", "cause"),
    [
        ('{"format_version": 99}', "invalid_input", "same release"),
        ('{"format_ver', "corrupt_input", "cut off"),
    ],
)
def test_a_job_file_that_cannot_be_used_is_reported(tmp_path, job, status, cause):
    (tmp_path / workdir.JOB).write_text(job)
    assert program.main(tmp_path) == 1
    assert report(tmp_path)["status"] == status
    assert cause in report(tmp_path)["message"]


def test_a_job_stops_a_little_before_its_walltime_unless_it_is_done(tmp_path, monkeypatch):
    progress = program._Progress(tmp_path, start=0, limit=3600)
    monkeypatch.setattr(program.time, "monotonic", lambda: 3530)
    progress(5, 10)
    assert workdir.read_report(tmp_path)["progress"] == [5, 10]
    monkeypatch.setattr(program.time, "monotonic", lambda: 3550)
    progress(10, 10)
    with pytest.raises(program.OutOfTime, match="6 of 10"):
        progress(6, 10)


def test_what_a_stage_says_is_in_the_report_and_once_in_the_log_without_its_rounds_of_tasks(tmp_path, capsys):
    progress = program._Progress(tmp_path, start=program.time.monotonic(), limit=None)
    for _ in range(3):
        progress.say("step 1: solving")
        progress(4, 4)
    (tmp_path / workdir.CHECKPOINT).write_text("work")
    progress.say("finding the bands")
    assert [line[9:] for line in capsys.readouterr().out.splitlines()] == [
        "step 1: solving",
        "finding the bands",
    ]
    assert (report(tmp_path)["doing"], report(tmp_path)["saved"]) == ("finding the bands", True)
    assert "progress" not in report(tmp_path)


def test_a_task_that_ends_after_a_failure_leaves_its_report_alone(tmp_path):
    progress = program._Progress(tmp_path, start=0, limit=None)
    progress.close()
    workdir.write_report(tmp_path, {"status": "disk_full"})
    progress(1, 2)
    assert report(tmp_path)["status"] == "disk_full"


def test_a_checkpoint_is_found_behind_a_job_that_never_started(tmp_path):
    first, second, third = folders = [tmp_path / name for name in "abc"]
    for folder in folders:
        folder.mkdir()
    (first / workdir.CHECKPOINT).write_text("work")
    (first / workdir.PARENT).symlink_to(tmp_path / "cleaned")
    (second / workdir.PARENT).symlink_to(first)
    (third / workdir.PARENT).symlink_to(second)
    workdir.adopt_checkpoints(third)
    assert (third / workdir.CHECKPOINT).read_text() == "work"


def test_the_program_loads_no_aiida():
    modules = ", ".join(
        f"aiida_liberi.stages.{name}" for name in ("program.main", "integrate.jk", "integrate.ri.fit")
    )
    subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; assert 'aiida' not in sys.modules"], check=True
    )

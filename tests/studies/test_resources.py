import os

import pytest

from lsm.studies import resources


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def write(files):
        for name, text in {"meminfo": "MemFree: 1 kB\nMemAvailable: 9000 kB\n", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    for name, path in {"_GROUPS": "", "_MEMBERSHIP": "cgroup", "_MEMORY": "meminfo"}.items():
        monkeypatch.setattr(resources, name, tmp_path / path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(48), raising=False)
    return write


@pytest.mark.parametrize(
    ("files", "cores", "memory"),
    [
        ({}, 48, 9000 * 1024),
        (
            {
                "cgroup": "0::/\n",
                "cpu.max": "max 100000",
                "memory.max": "max",
                "memory.current": "5",
            },
            *(48, 9000 * 1024),
        ),
        (
            {
                "cgroup": "0::/job/step\n",
                "job/step/cpu.max": "250000 100000",
                "job/memory.max": "700",
                "job/memory.current": "200",
            },
            *(3, 500),
        ),
        (
            {
                "cgroup": "3:cpu,cpuacct:/job\n2:memory:/job\n",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "400000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "900",
                "memory/job/memory.usage_in_bytes": "100",
            },
            *(4, 800),
        ),
    ],
)
def test_a_jobs_limits_count_and_not_the_machines(machine, files, cores, memory):
    machine(files)
    assert (resources.usable_cores(), resources.free_memory()) == (cores, memory)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be allotted here")
def test_workers_share_only_the_cores_that_the_job_was_given():
    allotted = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allotted)})
    try:
        assert resources.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allotted)

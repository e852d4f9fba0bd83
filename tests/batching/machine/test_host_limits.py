"""Control groups are tested on copies of the files that Linux shows."""

import math
import os
import sys

import psutil
import pytest

from mvt_jax.batching.machine import cgroups, host_limits

V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = """\
33 32 0:30 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset
34 32 0:31 {top} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct
36 32 0:33 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw
"""
IN_V1 = "5:cpuset:/other\n4:memory:{group}\n2:cpu,cpuacct:{group}\n0::/\n"
MB = 2**20

# The mounts, the process's groups, the files under /sys/fs/cgroup, and the cores and bytes that they allow.
SYSTEMS = {
    "v2, limits on a SLURM job above the task": (
        V2,
        "0::/slurm/job_7/step_0\n",
        {
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/cpu.max": "400000 100000",
            "slurm/job_7/memory.max": 100 * MB,
            "slurm/memory.max": 200 * MB,
            "slurm/job_8/cpu.max": "100000 100000",
            "slurm/job_8/memory.max": MB,
        },
        4,
        100 * MB,
    ),
    "v2, a pod with its own namespace": (V2, "0::/\n", {"cpu.max": "250000 100000", "memory.max": 90 * MB}, 3, 90 * MB),
    "v2, a tenth of a core": (V2, "0::/a:b\n", {"a:b/cpu.max": "10000 100000"}, 1, math.inf),
    "v2, more quota than cores": (V2, "0::/\n", {"cpu.max": "99900000 100000"}, 128, math.inf),
    "v2, moved out of the namespace": (V2, "0::/../b\n", {"cpu.max": "100000 100000"}, 128, math.inf),
    "v1, a SLURM job": (
        V1.format(top="/"),
        IN_V1.format(group="/slurm/job_7"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 50000,
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": 80 * MB,
        },
        6,
        80 * MB,
    ),
    "v1, a container that sees its own group alone": (
        V1.format(top=r"/pods/my\040pod"),
        IN_V1.format(group="/pods/my pod"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 200000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 70 * MB,
        },
        2,
        70 * MB,
    ),
    "damaged files": (V2 + "?\n", "?\n0::/\n", {"cpu.max": "5 0", "memory.max": ""}, 128, math.inf),
    "no control groups": ("", "", {}, 128, math.inf),
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    def build(name):
        mounts, groups, files = SYSTEMS[name][:3]
        files = {f"sys/fs/cgroup/{path}": f"{value}\n" for path, value in files.items()}
        for path, text in {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups, **files}.items():
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text(text)
        monkeypatch.setattr(cgroups, "ROOT", tmp_path)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(128)), raising=False)
        return SYSTEMS[name][3:]

    return build


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_limits_of_the_own_group_and_of_those_above_it_hold(name, system):
    cores, memory = system(name)
    assert (host_limits.core_count(), cgroups.memory_limit(cgroups.ROOT)) == (cores, memory)
    if memory < math.inf:
        assert host_limits.host_bytes() == memory
        with pytest.raises(MemoryError, match="this needs"):
            host_limits.require_memory(memory + 1, "this")


def test_windows_has_a_memory_limit_too(system, monkeypatch):
    system("no control groups")
    free, total = psutil.virtual_memory().available, psutil.virtual_memory().total
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        windows.delattr(os, "sysconf", raising=False)
        windows.setattr(host_limits, "Path", lambda _: cgroups.ROOT / "absent")
        host_limits.require_memory(free // 4, "this")
        with pytest.raises(MemoryError, match="this needs"):
            host_limits.require_memory(total + 1, "this")


def test_counting_cores_again_reads_no_file(system, monkeypatch):
    system("v1, a SLURM job")
    host_limits.core_count()
    monkeypatch.setattr(cgroups, "_text", None)
    assert host_limits.core_count() == 6


def test_processes_bound_to_other_cores_are_in_another_pool(system, monkeypatch):
    system("no control groups")
    first, again = host_limits.core_pool(), host_limits.core_pool()
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(128, 256)))
    assert first == again != host_limits.core_pool()

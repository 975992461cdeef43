"""The count of workers under a container's limit, from mock files of Linux's control groups."""

import os

import pytest

from jaxfdd.running import cores

V1 = "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc\n3:cpuset:/\n0::/\n"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("memberships", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/\n", {"cpu.max": "125000 50000\n"}, 3),
        ("0::/\n", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 8),
        ("0::/\n", {"cpu.max": "6400000 100000\n"}, 8),
        ("0::/pod/box\n", {"pod/cpu.max": "300000 100000", "pod/box/cpu.max": "500000 100000"}, 3),
        ("0::/pod/box\n", {"pod/other/cpu.max": "100000 100000", "pod/box/cpu.max": "500000 100000"}, 5),
        (V1, v1("cpu,cpuacct/docker/abc", 400000), 4),
        (V1, v1("cpu", 200000), 2),
        (V1, v1("cpu,cpuacct", -1), 8),
        ("0::/\n", {"cpu.max": "100000 0"}, 8),
        ("nonsense\n", {"cpu.max": ""}, 8),
        (None, {}, 8),
    ],
)
def test_the_lower_of_quota_and_affinity_counts(tmp_path, monkeypatch, memberships, files, expected):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    if memberships is not None:
        (tmp_path / "cgroup").write_text(memberships)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(8)), raising=False)
    assert cores.usable_cores() == expected


def test_without_affinity_all_cores_count(tmp_path, monkeypatch):
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "absent")
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 6)
    assert cores.usable_cores() == 6

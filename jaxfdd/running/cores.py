"""How many cores this process may keep busy."""

import functools
import math
import os
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """Those that it may run on, or fewer if it has a quota of their time, as in a container."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _quota(_MEMBERSHIPS, _GROUPS)))


@functools.cache
def _quota(memberships: Path, groups: Path) -> float:
    """The lowest limit, in cores, among Linux's control groups that hold this process. Infinite if there is none."""
    try:
        lines = os.fsdecode(memberships.read_bytes()).splitlines()
    except OSError:
        return math.inf
    limits = []
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        group = PurePosixPath(name.lstrip("/"))
        # A parent's limit holds too. And a container may be told its group's full name, yet see that group at the top.
        for folder in (group, *group.parents):
            if not controllers:  # Version 2.
                limits.append(_limit(groups / folder, "cpu.max"))
            elif "cpu" in controllers.split(","):  # Version 1, which systems mount under either name.
                for mount in (controllers, "cpu"):
                    limits.append(_limit(groups / mount / folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min(limits, default=math.inf)


def _limit(folder: Path, *files: str) -> float:
    """The `files` hold the time that a group may use, or else "max" or -1, and the period in which it may."""
    try:
        allowed, period = (int(word) for file in files for word in (folder / file).read_bytes().split())
    except (OSError, ValueError):
        return math.inf
    return allowed / period if allowed > 0 and period > 0 else math.inf

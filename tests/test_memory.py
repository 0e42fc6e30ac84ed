"""The memory limit that applies to the process."""

import pytest

from jaxmtfl._environment import cgroup_limits

V2 = "30 23 0:26 {root} {mount} rw shared:4 - cgroup2 cgroup2 rw"
V1 = "36 32 0:33 {root} {mount} rw - cgroup cgroup rw,cpu,memory"


@pytest.mark.parametrize(
    ("groups", "mount", "root", "files", "expected"),
    [
        ("0::/a/b", V2, "/", {"a/b/memory.max": "max", "a/memory.max": 7, "c/memory.max": 1}, [7]),
        ("0::/a/b", V2, "/", {"a/b/memory.max": 5, "memory.max": 9}, [5, 9]),
        ("0::/", V2, "/", {"memory.max": 9}, [9]),
        ("4:cpu,memory:/job\n0::/", V1, "/", {"job/memory.limit_in_bytes": 3}, [3]),
        ("4:cpu,memory:/docker/1", V1, "/docker/1", {"memory.limit_in_bytes": 4}, [4]),
        ("0::/a", V2, "/", {}, []),
    ],
)
def test_the_limits_on_a_group_and_around_it(tmp_path, groups, mount, root, files, expected):
    (tmp_path / "cgroup").write_text(groups + "\n")
    mounts = ["1 0 8:1 / / rw - ext4 /dev/a rw", mount.format(root=root, mount=tmp_path / "fs")]
    (tmp_path / "mountinfo").write_text("\n".join(mounts))
    for name, limit in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{limit}\n")
    assert list(cgroup_limits(tmp_path)) == expected


def test_a_system_without_control_groups(tmp_path):
    assert list(cgroup_limits(tmp_path)) == []

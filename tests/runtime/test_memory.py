import mmap
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpc_hops.errors import InputError
from hpc_hops.runtime.memory import cgroup_free, format_bytes, memory_per_rank, parse_size, resident


@given(
    st.integers(1, 10**6),
    st.sampled_from([("K", 10), ("m", 20), ("G", 30), ("T", 40)]),
    st.sampled_from(["", "B", "iB"]),
)
def test_prefixes_are_powers_of_1024(count, prefix, ending):
    assert parse_size(f"{count}{prefix[0]}{ending}") == parse_size(f" {count} {prefix[0]}") == count << prefix[1]


def test_fractions_and_plain_bytes():
    assert [parse_size(size) for size in ("1.5G", ".5k", "4096", 2e9, 7)] == [3 << 29, 512, 4096, 2 * 10**9, 7]


@pytest.mark.parametrize("text", ["", "G", "0", "-1G", "2 gigs", "1,5G", "nan", "inf", "9" * 400])
def test_what_is_no_size_is_refused(text):
    with pytest.raises(InputError, match="such as 500M or 2G"):
        parse_size(text)


def test_sizes_are_shown_in_the_unit_that_keeps_them_below_1000():
    sizes = (512, 999 * 2**10, 1000 * 2**10, 3 * 2**29, 2**51)
    assert [format_bytes(size) for size in sizes] == ["0.5 kB", "999 kB", "0.977 MB", "1.5 GB", "2 PB"]


def test_resident_memory_counts_pages_once_they_are_used():
    before = resident()
    with mmap.mmap(-1, 80_000_000) as fresh:  # Unlike an array's, these pages cannot be ones that were held before.
        assert resident() - before < 1e6
        np.frombuffer(fresh).fill(1)
        assert resident() - before == pytest.approx(len(fresh), rel=0.1)


@pytest.mark.ranks
def test_ranks_share_the_machine(comm):
    share = memory_per_rank(comm)
    assert comm.allgather(share) == [share] * comm.size
    assert resident() < share * comm.size <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.ranks
@pytest.mark.parametrize(
    "grant", [{"SLURM_MEM_PER_NODE": "60"}, {"SLURM_MEM_PER_CPU": "10", "SLURM_CPUS_ON_NODE": "6"}]
)
def test_ranks_share_what_slurm_grants(comm, monkeypatch, grant):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    for name, value in grant.items():
        monkeypatch.setenv(name, value)
    assert memory_per_rank(comm) == 60 * 2**20 // comm.size


def test_the_share_fits_under_ulimit_and_little_more_does(mpirun):
    program = """
import mmap, resource
from hpc_hops.runtime.start import start
from hpc_hops.runtime.memory import memory_per_rank, resident
comm = start()
size = int(open("/proc/self/statm").read().split()[0]) * mmap.PAGESIZE
resource.setrlimit(resource.RLIMIT_AS, (size + 200_000_000, -1))
print(memory_per_rank(comm) - resident())
"""
    assert int(mpirun(1, ["-c", program]).stdout) == pytest.approx(200e6, rel=0.05)


@pytest.mark.parametrize(
    ("line", "mount", "limit", "use", "cache", "unlimited"),
    [
        ("0::/job/step", "", "memory.max", "memory.current", "inactive_file", "max"),
        (
            "4:memory:/job/step",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
            2**62,
        ),
    ],
)
def test_the_limit_of_an_outer_cgroup_counts_and_its_file_cache_is_free(
    tmp_path, line, mount, limit, use, cache, unlimited
):
    (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/elsewhere\n{line}\n")
    for place, figures in {"job": (1000, 700, 200), "job/step": (unlimited, 100, 0)}.items():
        folder = tmp_path / mount / place
        folder.mkdir(parents=True)
        (folder / limit).write_text(f"{figures[0]}\n")
        (folder / use).write_text(f"{figures[1]}\n")
        (folder / "memory.stat").write_text(f"anon 5\n{cache} {figures[2]}\n")
    assert min(cgroup_free(tmp_path / "cgroup", tmp_path)) == 1000 - 700 + 200

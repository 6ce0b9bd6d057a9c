import io
import os
import sys
from types import SimpleNamespace

import pytest
from mpi4py import MPI

from hpc_hops.runtime.progress import Progress, duration


def follow(stream, steps):
    """Report these (time, share) pairs of one phase."""
    times = iter(time for time, _ in steps)
    progress = Progress(MPI.COMM_SELF, True, stream, now=times.__next__)
    for _, share in steps:
        progress.update("sweep", share)
    return progress


def test_a_log_gets_few_plain_lines_in_an_hour():
    log = io.StringIO()
    follow(log, [(second, second / 3600) for second in range(3601)]).close()
    lines = log.getvalue().splitlines()
    assert 10 < len(lines) < 30
    assert lines[0] == "sweep: 0% after 10 s"
    assert all(line.isprintable() for line in lines)


def test_a_phase_that_slows_down_has_promised_no_time():
    log = io.StringIO()
    follow(log, [(0, 0.5), (20, 0.6), (80, 0.61)])
    assert log.getvalue() == "sweep: 60% after 20 s\nsweep: 61% after 80 s\n"


def test_a_terminal_gets_one_line_that_is_wiped(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    reader, writer = os.openpty()
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        follow(terminal, [(0, 0), (1, 0.25), (1.01, 0.26), (2, 0.5)]).line("done")
        shown = b""
        while b"\n" not in shown:
            shown += screen.read(999)
    erase_line = b"\r\033[K"
    assert list(filter(None, shown.split(erase_line))) == [
        b"sweep: 25% after 1 s",
        b"sweep: 50% after 2 s",
        b"done\r\n",
    ]


def test_a_line_that_would_wrap_is_cut_and_closing_erases_it(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "11")
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    follow(terminal, [(0, 0), (1, 0.25)]).close()
    assert terminal.getvalue() == "\r\033[Ksweep: 25%\r\033[K"


@pytest.mark.parametrize(("verbose", "expected"), [(None, ["first", "", "second", ""]), (False, [])])
def test_the_runs_of_a_notebooks_cell_share_one_line_that_ends_empty(monkeypatch, verbose, expected):
    shown, displays = [], []

    def update(content, raw):
        shown.append(content["text/plain"])

    def display(content, raw, display_id):
        displays.append(SimpleNamespace(update=update))
        update(content, raw)
        return displays[-1]

    shell = SimpleNamespace(kernel=object(), execution_count=7)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr("hpc_hops.runtime.progress.CELL_SECONDS", 0)
    monkeypatch.setattr("hpc_hops.runtime.progress._cell_display", {})
    for text in ("first", "second"):
        progress = Progress(MPI.COMM_SELF, verbose)
        progress.line(text)
        progress.close()
    assert shown == expected and len(displays) <= 1


def test_the_pseudo_terminal_of_mpiexec_is_not_taken_for_a_screen(mpirun):
    program = """
from hpc_hops.runtime.start import start
from hpc_hops.runtime.progress import Progress
progress = Progress(start(), now=iter([0, 20]).__next__)
progress.update("sweep", 0)
progress.update("sweep", 0.5)
progress.close()
"""
    assert mpirun(2, ["-c", program], env={"TERM": "xterm"}).stdout == "sweep: 50% after 20 s\n"


@pytest.mark.ranks
@pytest.mark.parametrize("enabled", [True, False])
def test_only_rank_0_prints(comm, enabled):
    log = io.StringIO()
    Progress(comm, enabled, log).line("hello")
    assert log.getvalue() == ("hello\n" if enabled and comm.rank == 0 else "")


def test_a_closed_pipe_does_not_end_the_run(comm):
    reader, writer = os.pipe()
    os.close(reader)
    with io.TextIOWrapper(io.FileIO(writer, "w"), write_through=True) as pipe:
        Progress(comm, True, pipe).line("hello")
        with pytest.raises(BrokenPipeError):
            pipe.write("the pipe really is closed")


def test_durations_are_rounded_for_people():
    assert [duration(seconds) for seconds in (0.1, 45, 720, 12600)] == ["1 s", "45 s", "12 min", "3.5 h"]

"""What a Python caller is told without looking at the result."""

import warnings

import numpy as np
import pytest
from made_fits import dimer_tables

import hpc_hops
from hpc_hops import ConvergenceWarning, FileWarning, JobWarning
from hpc_hops.cli.main import main

pytestmark = pytest.mark.filterwarnings("always::hpc_hops.errors.HopsWarning")
# The correlation function is cut off long before it has decayed.
CUT_OFF = """
[aggregate]
hamiltonian = [[9000, 40], [40, 9100]]
dipoles = [[1, 0, 0], [0, 1, 0]]
[spectrum]
range = [8500, 9600]
points = 111
lorentzian_fwhm = 30
[solver]
method = "time"
t_max = 60
"""
OFF_RANGE = ["spectrum.range=[9500, 9600]", "solver.t_max=", "solver.method=sweep"]


def said_by(call):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        value = call()
    assert {each.filename for each in said} <= {__file__}
    return value, [(each.category, str(each.message)) for each in said]


@pytest.fixture
def path(saved):
    return saved(CUT_OFF, "cut.toml")


def test_every_function_that_gives_an_unconverged_result_warns_once_at_the_callers_line(path):
    job, output = hpc_hops.load_job(path), path.with_suffix(".h5")
    result, said = said_by(lambda: hpc_hops.run(job, output=output))
    assert said[0] == (ConvergenceWarning, f"The result is not converged. {result.warnings[-1]}")
    model, said = said_by(lambda: hpc_hops.prepare(job))
    assert said[0][0] is ConvergenceWarning
    for call in (
        lambda: model.evaluate(),
        lambda: model.refined(site_energies=[9010, 9100]),
        lambda: hpc_hops.scan(job, "solver.t_max", [50]),
        lambda: hpc_hops.transform(output),
        lambda: hpc_hops.load_result(output),
        lambda: hpc_hops.export(output),
    ):
        assert [category for category, _ in said_by(call)[1]].count(ConvergenceWarning) == 1
    for call in (lambda: hpc_hops.lines(output), lambda: hpc_hops.compare(output, output)):
        assert any("not converged" in text for _, text in said_by(call)[1])


def test_a_sound_job_is_silent(path):
    job = hpc_hops.load_job(path, OFF_RANGE[1:])
    assert said_by(lambda: hpc_hops.run(job))[1] == []


def test_a_jobs_warning_comes_once_and_not_with_every_evaluation(path):
    job = hpc_hops.load_job(path, OFF_RANGE)
    expected = [(JobWarning, text) for text in job.warnings]
    model, said = said_by(lambda: hpc_hops.prepare(job))
    assert expected and said == expected == said_by(lambda: hpc_hops.run(job))[1]
    assert said_by(lambda: model.evaluate(dipoles=np.ones((2, 3))))[1] == []


def test_a_fit_gives_the_warnings_of_its_result_and_none_of_its_evaluations():
    job = hpc_hops.make_job(**dimer_tables(starts=0), solver={"groups": 2})
    result, said = said_by(lambda: hpc_hops.fit(job))
    assert said and said == [(JobWarning, text) for text in result.warnings]


def test_a_command_prints_its_own_message_and_no_second_one(path, capsys):
    code, said = said_by(lambda: main(["run", str(path), "-o", str(path.with_suffix(".h5"))]))
    assert (code, said) == (3, []) and capsys.readouterr().err.count("not converged") == 1


@pytest.mark.ranks
def test_as_errors_they_raise_on_all_ranks_after_the_result_is_written(comm, shared_tmp_path, path):
    output = shared_tmp_path / "cut.h5"
    if comm.rank == 0:
        output.write_text("in the way")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", JobWarning)  # More ranks than cores would give one.
        with pytest.raises(ConvergenceWarning):
            hpc_hops.run(hpc_hops.load_job(path), comm, output=output)
    assert comm.allgather([each.category for each in said]) == [[FileWarning], *[[]] * (comm.size - 1)]
    with pytest.warns(ConvergenceWarning):
        assert hpc_hops.load_result(output).status == "not converged"


def test_one_rank_prints_for_all(mpirun, path):
    done = mpirun(3, ["-c", "import sys, hpc_hops as h; h.run(h.load_job(sys.argv[1]))", path])
    assert done.returncode == 0 and done.stderr.count("<string>:1: ConvergenceWarning") == 1

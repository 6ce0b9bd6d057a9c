"""A job that is written out is easy to read, and is the same job."""

import tomllib

from hpc_hops import load_job
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.job.text import job_text, key_lines


def test_each_row_of_a_matrix_is_one_line(dimer, saved):
    job = dimer(aggregate={"hamiltonian": [[12000, -1e-7], [-1e-7, 12200.5]]})
    text = job_text(job)
    assert "hamiltonian = [\n    [12000.0, -1e-07],\n    [-1e-07, 12200.5],\n]\n" in text
    assert "range = [11000.0, 13000.0]\n" in text
    assert fingerprint(load_job(saved(text, "job.toml"))) == fingerprint(job)
    assert key_lines({"sites": [1, 3]}) == ["sites = [1, 3]"]


def test_text_that_looks_like_an_array_is_left_alone(dimer):
    words = "[\n    1,\n    2,\n]"
    text = job_text(dimer(solver={"petsc_options": words}), words.split("\n"))
    assert tomllib.loads(text)["solver"]["petsc_options"] == words
    assert text.startswith("# [\n#     1,\n#     2,\n# ]\n")

import gc

import pytest
from small_models import random_model, tables_of

import hpc_hops
from hpc_hops.runtime.memory import release_memory, resident


def memory_in_use():
    """Between its trims, glibc holds several megabytes that are free, which would hide a leak or feign one."""
    gc.collect()
    release_memory()
    return resident()


def next_handle(comm):
    """MPI hands out the lowest free number, which therefore rises with every communicator that is not freed."""
    copy = comm.Dup()
    handle = copy.py2f()
    copy.Free()
    return handle


@pytest.mark.ranks
def test_a_hundred_runs_leak_neither_memory_nor_communicators(comm):
    hamiltonian, exponents, _ = random_model(2, (1, 1))
    tables = tables_of(hamiltonian, exponents, tolerance=3e-2, points=3, lorentzian_fwhm=300)
    kinds = [{"solver": {"method": method, "groups": 2}} for method in ("sweep", "frequency", "time")]
    kinds += [
        {"hierarchy": {"depth": 50, "terminator": True}},
        {"hierarchy": {"depth": 2}, "disorder": {"site_fwhm": 9, "samples": 2}},
    ]
    jobs = [hpc_hops.make_job(**tables, **kind) for kind in kinds]
    marks = []
    for rounds in (4, 16):
        for job in jobs * rounds:
            hpc_hops.run(job, comm)
        marks.append((memory_in_use(), next_handle(comm)))
    assert marks[1][0] - marks[0][0] < 2**20
    assert marks[1][1] == marks[0][1]


@pytest.mark.ranks
def test_a_thousand_evaluations_leak_neither_memory_nor_communicators(comm):
    hamiltonian, exponents, _ = random_model(2, (1, 1))
    job = hpc_hops.make_job(**tables_of(hamiltonian, exponents, tolerance=3e-2, points=3, lorentzian_fwhm=300))
    marks = []
    with hpc_hops.prepare(job, comm) as model:
        for count in (50, 1000):
            for step in range(count):
                factor = 1 + step % 2 * step / 1e4
                model.evaluate(site_energies=model.site_energies + step / 100, couplings=factor * model.couplings)
            model.refined(dipoles=2 * model.dipoles)
            marks.append((memory_in_use(), next_handle(comm), len(gc.get_objects())))
    assert marks[1][0] - marks[0][0] < 2**20
    assert marks[1][1] == marks[0][1]
    assert marks[1][2] - marks[0][2] < 100

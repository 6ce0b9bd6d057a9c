"""A fit says where it started, and whether it has found its spectra."""

import tracemalloc

import numpy as np
import oracles
import pytest
from made_fits import GRID, TRUTH, dimer, dimer_tables, noisy, spectrum

import hpc_hops
from hpc_hops.fitting.redfield import ROUGH, RedfieldTheory
from hpc_hops.fitting.setup import setup_of


def line(energy, width=40.0):
    return np.exp(-4 * np.log(2) * ((GRID - energy) / width) ** 2)


def monomer(data, energy, vary=("shift",), **fit):
    return hpc_hops.make_job(
        aggregate={"energies": energy, "dipoles": [[1, 0, 0]]},
        spectrum={"range": [11500, 12700], "points": 241, "gaussian_fwhm": 40},
        fit={"vary": list(vary), "data": data, "starts": 0, **fit},
    )


def chain(data, vary, **fit):
    return hpc_hops.make_job(
        aggregate={
            "couplings": "nearest-neighbour",
            "chain": {"sites": 3, "spacing": 8, "dipole": [0, 0, 2], "energy": 12150, "coupling": -100},
        },
        spectrum={"range": [11500, 12700], "points": 121, "lorentzian_fwhm": 90},
        fit={"vary": vary, "data": data, **fit},
    )


def of_chain(sites, energy=12200, coupling=-140):
    hamiltonian = energy * np.eye(sites) + coupling * (np.eye(sites, k=1) + np.eye(sites, k=-1))
    green = 1j * np.linalg.inv((GRID + 45j)[:, None, None] * np.eye(sites) - hamiltonian)
    values = noisy(oracles.signals(green, np.tile([0.0, 0, 2], (sites, 1)))["absorption"], sites)
    return spectrum(values, set={"aggregate.chain.sites": sites} if sites != 3 else {})


def test_the_start_is_the_jobs_also_without_a_search(tmp_path):
    result = hpc_hops.fit(hpc_hops.make_job(**dimer_tables(energies=TRUTH + 20, starts=0)), output=tmp_path / "fit.h5")
    for fit in (result.fit, hpc_hops.load_result(tmp_path / "fit.h5").fit):
        assert np.array_equal(fit.start, TRUTH + 20) and np.allclose(fit.values, TRUTH, atol=2)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "truth"), [("aggregate.chain.energy", 12200), ("shift", 50), ("site_energies", 12200)]
)
def test_spectra_of_aggregates_of_other_sizes_are_fitted_together(comm, name, truth):
    tie = [[name]] * (name == "site_energies")
    job = chain([of_chain(3), of_chain(1), of_chain(4)], [name, "aggregate.chain.coupling"], starts=2, tie=tie)
    result = hpc_hops.fit(job, comm)
    assert result.status == "converged" and np.allclose(result.fit.values, [truth, -140], atol=1.5)


@pytest.mark.parametrize("name", ["site_energies", "site_energies.1", "couplings.1.2", "dipoles.1.3"])
def test_a_single_sites_parameter_is_refused_for_another_number_of_sites(name):
    with pytest.raises(hpc_hops.InputError, match=r"fit.data.2.set changes the number of sites from 3 to 1, so"):
        setup_of(chain([of_chain(3), of_chain(1)], [name]))


@pytest.mark.parametrize(
    ("values", "keys"),
    [
        (line(12400), {}),
        (line(12400) + 0.3, {"baseline": "linear"}),
        (line(12400), {"noise": 5.0}),
        (line(11800) + line(12400), {}),
        (0 * GRID, {}),
    ],
)
def test_a_fit_that_has_not_found_its_spectrum_is_not_converged(tmp_path, values, keys):
    values = values + np.random.default_rng(0).normal(0, 0.01, 121)
    result = hpc_hops.fit(monomer([spectrum(values, **keys)], 11800), output=tmp_path / "fit.h5")
    assert result.status == hpc_hops.load_result(tmp_path / "fit.h5").status == "not converged"
    assert "band lies elsewhere" in result.warnings[-1] and not any("sign" in each.split() for each in result.warnings)


def test_a_wrong_fixed_scale_is_named():
    result = hpc_hops.fit(monomer([spectrum(noisy(line(11800)), scale=1)], 11800))
    assert result.status == "not converged" and "Correct its `scale`" in result.warnings[-1]


def test_a_rough_model_a_faint_spectrum_and_one_of_mere_noise_pass():
    rough = spectrum(noisy(line(11800) + 0.2 * line(11900, 60)))
    faint, empty = spectrum(noisy(line(11800), 1, 0.3)), spectrum(np.random.default_rng(2).normal(size=121))
    result = hpc_hops.fit(monomer([rough, faint, empty], 11810))
    assert result.status == "converged" and result.fit.spectra[0].error > 0.2
    assert [each.is_noise for each in result.fit.spectra] == [False, True, True]


def test_a_bound_that_the_user_has_not_given_does_not_decide_a_value():
    tables = dimer_tables([spectrum(noisy(dimer()["absorption"]))], ["spectrum.lorentzian_fwhm"], TRUTH, starts=1)
    tables["spectrum"]["lorentzian_fwhm"] = 8
    result = hpc_hops.fit(hpc_hops.make_job(**tables))
    assert result.status == "not converged" and "from 8 to 80, which is as far as it goes" in result.warnings[-1]


def test_the_search_holds_little_more_than_the_points():
    def curve(axis):
        setup = setup_of(hpc_hops.make_job(**dimer_tables([spectrum(np.cos(axis / 300), axis=axis)])))
        tracemalloc.start()
        try:
            return RedfieldTheory(setup, TRUTH, ROUGH).curves(TRUTH)[0], tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    (few, small), (many, large) = curve(GRID[::4]), curve(np.linspace(11500, 12700, 60_001))
    assert large - small < 10 * many.nbytes and oracles.error(many[::2000], few) < 1e-3

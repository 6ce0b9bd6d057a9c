"""What a file says about its numbers is used and reported, and no row of it is dropped."""

import numpy as np
import pytest
from scipy import constants

from hpc_hops import InputError, make_job

EV = constants.e / (constants.h * constants.c * 100)
BOHR = constants.value("Bohr radius") * 1e10
ATOMIC_DIPOLE = constants.e * BOHR * 1e-10 * constants.c * 1e21
DIPOLES = [[3, 0, 0], [0, 3, 0], [0, 0, 3]]


def trimer(**aggregate):
    given = {"energies": 15000, "couplings": 0, "dipoles": DIPOLES} | aggregate
    if "hamiltonian" in given:
        del given["energies"], given["couplings"]
    return make_job(aggregate=given, spectrum={"lorentzian_fwhm": 50})


def modes(dimer, path, **keys):
    job = dimer(bath={"modes": {"file": path, **keys}})
    return job, job.bath.parts[0].density.mode_table()


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("site,wavelength (nm)\n1,660\n2,675.5\n3,681\n", "nm", 1e7 / np.array([660, 675.5, 681])),
        ("E [eV]\n1.85\n1.9\n1.8\n", "eV", EV * np.array([1.85, 1.9, 1.8])),
        ("name\tE / meV\na\t1850\nb\t1900\nc\t1800\n", "meV", EV * np.array([1.85, 1.9, 1.8])),
        ("energy_eV\n1.85\n1.9\n1.8\n", "eV", EV * np.array([1.85, 1.9, 1.8])),
        ("# site energies in eV\n1.85 1.9 1.8\n", "eV", EV * np.array([1.85, 1.9, 1.8])),
        ("pigment,energy\n,eV\na,1.85\nb,1.9\nc,1.8\n", "eV", EV * np.array([1.85, 1.9, 1.8])),
        ("1.85 eV\n1.9 eV\n1.8 eV\n", "eV", EV * np.array([1.85, 1.9, 1.8])),
        ("E (kK)\n15.1\n15.25\n14.9\n", "kK", [15100, 15250, 14900]),
        ('{"unit": "eV", "energies": [1.85, 1.9, 1.8]}', "eV", EV * np.array([1.85, 1.9, 1.8])),
    ],
)
def test_a_unit_that_the_file_states_is_taken_and_named(saved, text, unit, expected):
    job = trimer(energies=saved(text))
    assert np.diag(job.aggregate.hamiltonian) == pytest.approx(expected, rel=1e-8)
    (warning,) = job.warnings
    assert f"the unit {unit} was taken" in warning


def test_the_unit_of_the_job_in_a_heading_needs_no_remark(saved):
    assert not trimer(energies=saved("E (cm⁻¹)\n15100\n15250\n14900\n")).warnings


def test_a_given_unit_wins(saved):
    path = saved("E (nm)\n15100\n15250\n14900\n")
    job = trimer(energies={"file": path, "unit": "cm-1"})
    assert np.diag(job.aggregate.hamiltonian).tolist() == [15100, 15250, 14900]
    assert "although the file says 'E (nm)'" in job.warnings[0]
    assert not trimer(energies={"file": saved("E (nm)\n660\n670\n680\n"), "unit": "nm"}).warnings


@pytest.mark.parametrize("heading", ["E / 10^3 cm-1", "E (10³ cm⁻¹)", "# energies in units of 1000 cm-1"])
def test_a_factor_in_a_heading(saved, heading):
    job = trimer(energies=saved(f"{heading}\n15.1\n15.25\n14.9\n"))
    assert np.diag(job.aggregate.hamiltonian) == pytest.approx([15100, 15250, 14900])
    assert "multiplied by 1000" in job.warnings[0]


@pytest.mark.parametrize(
    ("heading", "keys"),
    [
        ("E (kilojoule)", {"unit": "cm-1"}),
        ("# site energies in eV\nE", {"unit": "cm-1"}),
        ("# energies in meV, couplings in cm-1", {"unit": "cm-1"}),
        ("# energies in meV, couplings in cm-1\nE", {"unit": "cm-1"}),
        ("E (×10^3)", {"factor": 1}),
        ("# energies, scaled by 0.96\nE", {"factor": 1}),
    ],
)
def test_a_unit_or_a_factor_that_is_unclear_is_refused_until_it_is_given(saved, heading, keys):
    path = saved(f"{heading}\n15100\n15250\n14900\n")
    with pytest.raises(InputError, match=f"data.txt.*`{next(iter(keys))}`"):
        trimer(energies=path)
    assert np.diag(trimer(energies={"file": path, **keys}).aggregate.hamiltonian).tolist() == [15100, 15250, 14900]


def test_one_file_with_dipoles_and_positions_in_units_of_their_own(saved):
    rows = "".join(f"{n == 0:d},{n == 1:d},{n == 2:d},{n},0,0.5\n" for n in range(3))
    path = saved(f"mux (a.u.),muy (a.u.),muz (a.u.),x (nm),y (nm),z (nm)\n{rows}")
    job = trimer(dipoles={"file": path, "columns": "1-3"}, positions={"file": path, "columns": "4-6"})
    assert job.aggregate.dipoles == pytest.approx(ATOMIC_DIPOLE * np.eye(3))
    assert job.aggregate.positions.tolist() == [[0, 0, 5], [10, 0, 5], [20, 0, 5]]


def test_a_unit_with_two_meanings_is_refused(dimer, saved):
    with pytest.raises(InputError, match=r"'ps-1', which cannot be converted with certainty.*`unit`"):
        modes(dimer, saved("frequency (ps-1),S\n30,0.1\n40,0.2\n"), damping=5)


def test_each_column_of_modes_has_its_own_unit(dimer, saved):
    job, (frequencies, dampings, strengths) = modes(
        dimer, saved("omega (meV),S,gamma (cm-1)\n31,0.02,6\n92.5,0.04,9\n")
    )
    assert frequencies == pytest.approx(EV * np.array([0.031, 0.0925])) and dampings.tolist() == [6, 9]
    assert strengths == pytest.approx(frequencies * [0.02, 0.04]) and "meV" in job.warnings[0]


@pytest.mark.parametrize(
    "heading", ["Mode frequency (cm-1),Huang-Rhys factor", "frequency (cm-1), Huang Rhys factor", "Frequency [cm^-1],S"]
)
def test_headings_of_several_words(dimer, saved, heading):
    job, table = modes(dimer, saved(f"{heading}\n250,0.02\n740,0.05\n"), damping=5)
    assert table[2] == pytest.approx([5, 37]) and not job.warnings


@pytest.mark.parametrize("longer", range(3))
def test_a_row_with_a_longer_name_is_a_row(dimer, saved, longer):
    names = ["ring breathing mode" if row == longer else "stretch" for row in range(3)]
    text = "".join(f"{name} {row}\n" for name, row in zip(names, ["250 0.02", "740 0.05", "1200 0.01"], strict=True))
    table = modes(dimer, saved(text), columns=["frequency", "huang_rhys"], damping=5)[1]
    assert table[2].sum() == pytest.approx(5 + 37 + 12)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(("row", "column"), [(0, 0), (0, 1), (0, 2), (2, 1), (3, 2)])
def test_an_empty_cell_is_refused_at_its_place(dimer, saved, delimiter, row, column):
    cells = [[str(value) for value in (200 + 90 * n, 0.25 + n, 7.5)] for n in range(4)]
    cells[row][column] = ""
    path = saved("".join(delimiter.join(line) + "\n" for line in cells))
    place = rf"line {row + 1}\b.*(empty.*column {column + 1}|column {column + 1}.*empty)"
    with pytest.raises(InputError, match=place):
        trimer(dipoles=path)
    with pytest.raises(InputError, match=place):
        modes(dimer, path, columns=["frequency", "huang_rhys", "damping"])


def test_points_that_may_separate_thousands(saved):
    path = saved("15.100\t-45\t8\n-45\t15.250\t60\n8\t60\t14.900\n")
    with pytest.raises(InputError, match=r"15.100 could be 15.1.*thousands.*decimal ="):
        trimer(hamiltonian=path)
    assert trimer(hamiltonian={"file": path, "decimal": "."}).aggregate.hamiltonian[0, 0] == 15.1
    with_commas = trimer(hamiltonian={"file": path, "decimal": ","})
    assert np.diag(with_commas.aggregate.hamiltonian).tolist() == [15100, 15250, 14900] and not with_commas.warnings
    mixed = trimer(hamiltonian=saved("15.100\t-45.5\t8\n-45.5\t15.250\t60\n8\t60\t14.900\n"))
    assert not any("thousands" in text for text in mixed.warnings)


def test_columns_follow_the_labels_of_the_rows_even_if_these_stand_last(saved):
    job = trimer(hamiltonian=saved("c,b,a,\n8,-45,15100,a\n60,15250,-45,b\n14900,60,8,c\n"))
    assert job.aggregate.hamiltonian.tolist() == [[15100, -45, 8], [-45, 15250, 60], [8, 60, 14900]]


def test_the_frames_of_a_trajectory(saved):
    path = saved("".join(f"{n} {15100 + n} -45 8 15250 60 14900\n" for n in range(5)))
    with pytest.raises(InputError, match=r"5 rows are the frames of a trajectory.*frame = 1"):
        trimer(hamiltonian=path)
    chosen = trimer(hamiltonian={"file": path, "frame": 3}).aggregate.hamiltonian
    assert chosen.tolist() == [[15102, -45, 8], [-45, 15250, 60], [8, 60, 14900]]
    path = saved("".join(f"{n} {3 + n} 0 0 0 3 0 0.5 0 3\n" for n in range(5)))
    with pytest.raises(InputError, match="frames"):
        trimer(dipoles=path)
    chosen = trimer(dipoles={"file": path, "frame": 2, "layout": "columns"}).aggregate.dipoles
    assert chosen.tolist() == [[4, 0, 0.5], [0, 3, 0], [0, 0, 3]]


@pytest.mark.parametrize("numbers", [(0, 1, 2), (1, 2, 3), (0, 0, 0), (14000, 15000, 16000)])
def test_the_number_of_a_frame_is_no_site_energy(saved, numbers):
    path = saved("".join(f"{frame} {15100.5 + n} 15250.25 14900.0\n" for n, frame in enumerate(numbers)))
    with pytest.raises(InputError, match=r"frames of a trajectory.*frame = 1"):
        trimer(energies=path)
    for n in range(3):
        job = trimer(energies={"file": path, "frame": n + 1})
        assert np.diag(job.aggregate.hamiltonian).tolist() == [15100.5 + n, 15250.25, 14900]


def test_a_single_frame_needs_no_key_but_a_site_too_many_is_no_frame(saved):
    job = trimer(energies=saved("0 15100 15250 14900\n"))
    assert np.diag(job.aggregate.hamiltonian).tolist() == [15100, 15250, 14900]
    with pytest.raises(InputError, match="for 4 sites"):
        trimer(energies=saved("15000 15100.5 15250 14900\n"))


def test_positions_and_couplings_after_the_number_of_a_frame(saved):
    positions = saved("".join(f"{n} 0 9 18 1 2 {3 + n} 0 0 0\n" for n in range(2)), "r.txt")
    couplings = saved("".join(f"{n} -45 8 {60 + n}\n" for n in range(2)), "v.txt")
    job = trimer(
        positions={"file": positions, "frame": 2, "layout": "columns"}, couplings={"file": couplings, "frame": 2}
    )
    assert job.aggregate.positions.tolist() == [[0, 1, 0], [9, 2, 0], [18, 4, 0]]
    assert job.aggregate.hamiltonian.tolist() == [[15000, -45, 8], [-45, 15000, 61], [8, 61, 15000]]


def test_three_frames_are_not_three_axes_and_a_dimer_needs_no_layout(saved):
    with pytest.raises(InputError, match="frames of a trajectory"):
        trimer(dipoles=saved("".join(f"{n}{' 1.5' * 12}\n" for n in range(3))))
    job = trimer(hamiltonian={"file": saved("0 15100 -45 15250\n1 15101 -44 15251\n"), "frame": 2}, dipoles=DIPOLES[:2])
    assert job.aggregate.hamiltonian.tolist() == [[15101, -44], [-44, 15251]]


def test_three_rows_that_are_named_as_the_axes_are_no_sites(saved):
    job = trimer(dipoles=saved("axis,a,b,c\ny,4,5,6\nx,1,2,3\nz,7,8,9\n"))
    assert job.aggregate.dipoles.tolist() == [[1, 4, 7], [2, 5, 8], [3, 6, 9]]


def test_files_with_the_same_labels_are_matched_by_them(saved):
    hamiltonian = saved(",red,mid,blue\nred,14900,60,8\nmid,60,15100,-45\nblue,8,-45,15250\n", "h.csv")
    dipoles = saved("name,x,y,z\nmid,0,2,0\nblue,0,0,3\nred,1,0,0\n", "mu.csv")
    assert trimer(hamiltonian=hamiltonian, dipoles=dipoles).aggregate.dipoles.tolist() == np.diag([1, 2, 3]).tolist()
    as_listed = trimer(hamiltonian=hamiltonian, dipoles={"file": dipoles, "by": "position"})
    assert as_listed.aggregate.dipoles[0].tolist() == [0, 2, 0]


def test_a_column_is_not_taken_from_a_row_that_lacks_a_cell(saved):
    with pytest.raises(InputError, match="line 2 has more or fewer cells"):
        trimer(energies={"file": saved("0.5 15100 80\n15250 90\n0.4 14900 70\n"), "columns": 2})


def test_site_wavelengths_in_air_need_their_factor(saved):
    path = saved("wavelength in air (nm)\n609.831\n670\n680\n")
    with pytest.raises(InputError, match=r"air.*factor = 1\.00028"):
        trimer(energies=path)
    job = trimer(energies={"file": path, "factor": 1.00028})
    assert job.aggregate.hamiltonian[0, 0] == pytest.approx(1e7 / 610, abs=0.1)

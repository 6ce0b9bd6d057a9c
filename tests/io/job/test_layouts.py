from __future__ import annotations

import numpy as np
import pytest

from hpc_hops.errors import InputError
from hpc_hops.io.job.load import make_job
from hpc_hops.model.limits import MAX_SITES

H = np.array(
    [[12410, -87.7, 5.5, -5.9], [-87.7, 12530, 30.8, 8.2], [5.5, 30.8, 12210, -53.5], [-5.9, 8.2, -53.5, 12320]]
)
V = H - np.diag(np.diag(H))
MU = np.arange(12).reshape(4, 3) / 8 - 0.3
UPPER, LOWER = H[np.triu_indices(4)], H[np.tril_indices(4)]


def job(**aggregate):
    base = {"dipoles": MU} | ({} if "energies" in aggregate else {"hamiltonian": H})
    return make_job(aggregate=base | aggregate, spectrum={"range": [-1000, 14000], "points": 2})


def text(rows, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (text(H.reshape(16, 1)), None),
        (text([UPPER]), None),
        (text([LOWER]), None),
        (text([[0, *UPPER]]), None),
        (text([UPPER[:4], UPPER[4:8], UPPER[8:]]), "upper"),
        (text(H.reshape(2, 8)), "full"),
        (text(H[n, n:] for n in range(4)), None),
        (text(H[n, : n + 1] for n in range(4)), None),
        (text(["–"] * n + list(H[n, n:]) for n in range(4)), None),
        (text(np.tril(H)), "lower"),
        (text([range(5), *([n + 1, *H[n]] for n in range(4))]), None),
        (
            text([["", 601, 602, 610, 611], *([n, *row] for n, row in zip((601, 602, 610, 611), H, strict=True))], ","),
            None,
        ),
        (text([[601, 602, 610, 611], *([n, *row] for n, row in zip((601, 602, 610, 611), H, strict=True))]), None),
        (text([["", *"BADC"], *([name, *row[[1, 0, 3, 2]]] for name, row in zip("ABCD", H, strict=True))], ","), None),
    ],
)
def test_layouts_of_a_hamiltonian(saved, content, layout):
    made = job(hamiltonian={"file": saved(content), "layout": layout})
    assert np.array_equal(made.aggregate.hamiltonian, H)
    assert not made.warnings


def test_a_flat_triangle_without_a_telling_diagonal_needs_its_layout():
    with pytest.raises(InputError, match='layout = "upper"'):
        job(hamiltonian=V[np.triu_indices(4)])
    assert np.array_equal(
        job(hamiltonian={"values": V[np.triu_indices(4)], "layout": "upper"}).aggregate.hamiltonian, V
    )


def test_a_triangle_filled_with_zeros_is_mirrored_with_a_warning():
    made = job(hamiltonian=np.triu(H))
    assert np.array_equal(made.aggregate.hamiltonian, H)
    assert "mirrored" in made.warnings[0]


def test_a_real_matrix_that_looks_numbered_is_kept():
    matrix = [[0, 1, 2], [1, 5, 3], [2, 3, 7]]
    assert job(hamiltonian=matrix, dipoles=np.eye(3)).aggregate.hamiltonian.tolist() == matrix


@pytest.mark.parametrize(
    "couplings",
    [
        V,
        [list(V[n, n + 1 :]) for n in range(3)],
        [list(V[n, :n]) for n in range(1, 4)],
        {"values": V[np.triu_indices(4, 1)], "layout": "upper"},
        {"values": V / 8065.543937349212, "unit": "eV"},
    ],
)
def test_energies_with_couplings_are_the_same_hamiltonian(couplings):
    assert np.allclose(job(energies=np.diag(H), couplings=couplings).aggregate.hamiltonian, H, rtol=1e-14, atol=0)


def test_couplings_with_an_empty_diagonal(saved):
    path = saved(text(([cell or "" for cell in row] for row in V), ","))
    assert np.array_equal(job(energies=np.diag(H), couplings=path).aggregate.hamiltonian, H)


def test_one_number_couples_a_dimer():
    made = job(energies=12000, couplings=-50, dipoles=MU[:2])
    assert made.aggregate.hamiltonian.tolist() == [[12000, -50], [-50, 12000]]


def changed(row, column, value):
    matrix = H.astype(type(value))
    matrix[row, column] = value
    return matrix


def test_asymmetry_of_rounding_is_averaged():
    quiet, last_digit = job(hamiltonian=changed(0, 1, -87.7 + 2e-13)), job(hamiltonian=changed(0, 1, -87.8))
    assert np.array_equal(quiet.aggregate.hamiltonian, quiet.aggregate.hamiltonian.T) and not quiet.warnings
    assert last_digit.aggregate.hamiltonian[1, 0] == pytest.approx(-87.75) and "rounding" in last_digit.warnings[0]


@pytest.mark.parametrize(
    ("aggregate", "message"),
    [
        ({"hamiltonian": changed(2, 1, -30.8)}, r"row 2: entry \(2, 3\) is 30.8 but \(3, 2\) is -30.8"),
        ({"hamiltonian": changed(2, 1, 31.0)}, "must be symmetric"),
        ({"hamiltonian": changed(2, 1, np.nan)}, "row 3, column 2: nan"),
        ({"hamiltonian": H + 1j * (np.triu(V) - np.tril(V))}, "row 1, column 2: .* is complex"),
        ({"hamiltonian": [[1, "2+1j"], ["2-1j", 1]]}, "is complex"),
        ({"hamiltonian": [[1, True], [True, 1]]}, "true is not a number"),
        ({"hamiltonian": H[:3]}, "3 × 4 numbers.*must be square"),
        ({"hamiltonian": H[:3, :3]}, "4 × 3 numbers.*must be 3 × 3"),
        ({"hamiltonian": H.ravel()[:13]}, "13 numbers.*neither"),
        ({"hamiltonian": [*H[:3].tolist(), H[3, :2].tolist()]}, "row 4.*cut off"),
        ({"hamiltonian": np.ones((2, 4, 4))}, r"shape \(2, 4, 4\)"),
        ({"hamiltonian": {"values": H, "layout": "rows"}}, 'layout must be "full"'),
        ({"hamiltonian": {"values": H, "unit": "nm"}}, 'unit must be "cm-1"'),
        ({"energies": np.diag(H), "couplings": H}, "12410 on its diagonal"),
        ({"energies": [12000], "couplings": V}, "must be 1 × 3"),
        ({"energies": np.diag(H)}, "couplings is missing"),
        ({"energies": np.diag(H), "couplings": "point-dipol"}, 'Did you mean "point-dipole"'),
        ({"energies": np.diag(H), "couplings": "point-dipole"}, "positions is missing"),
        ({"energies": np.diag(H), "couplings": "point-dipole", "positions": 0 * MU}, "sites 1 and 2 at the same place"),
        ({"energies": np.ones(MAX_SITES + 1), "couplings": 0}, "20,001 sites are over the limit"),
        ({"dipoles": MU.ravel()}, 'two ways.*layout = "rows"'),
        ({"dipoles": np.hstack([MU, MU])}, "Choose three columns"),
        ({"dipoles": 0 * MU}, "all zero"),
        ({"positions": MU[:3]}, "positions must be 4 × 3"),
    ],
)
def test_what_cannot_be_right_is_refused(aggregate, message):
    with pytest.raises(InputError, match=message):
        job(**aggregate)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (text(MU.T), {}),
        (text(MU.reshape(12, 1)), {"layout": "rows"}),
        (text([[0, *MU.T.ravel()]]), {"layout": "columns"}),
        (text([n + 1, *MU[n]] for n in range(4)), {}),
        (text([[0, 1, 2], *MU]), {}),
        (text([["mu_z", "mu_x", "mu_y"], *MU[:, [2, 0, 1]]]), {}),
        (text(np.hstack([H, MU, MU + 9]), ","), {"columns": "5-7"}),
    ],
)
def test_layouts_of_dipoles(saved, content, options):
    assert np.array_equal(job(dipoles={"file": saved(content), **options}).aggregate.dipoles, MU)


def test_three_by_three_is_rows_unless_said_otherwise():
    assert np.array_equal(job(hamiltonian=H[:3, :3], dipoles=MU[:3]).aggregate.dipoles, MU[:3])
    turned = job(hamiltonian=H[:3, :3], dipoles={"values": MU[:3], "layout": "columns"})
    assert np.array_equal(turned.aggregate.dipoles, MU[:3].T)

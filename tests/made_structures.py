"""Made-up pigments whose Qy axes are known by construction, and the files that programs would write for them."""

import numpy as np

X, Y, Z = np.eye(3)


def ring(chain, residue, number, centre, qy, metal="MG", location="", nitrogen="N{}"):
    """Return the atoms of a pigment. Each is its name, location, residue, chain, number, x, y and z."""
    qx = np.roll(qy, 1)
    atoms = {metal: 0.4 * np.cross(qx, qy)}
    atoms |= {nitrogen.format(name): 2 * place for name, place in zip("ABCD", (-qx, -qy, qx, qy), strict=True)}
    return [(name, location, residue, chain, number, *(centre + place)) for name, place in atoms.items() if name]


def pdb(atoms, segment="", end="END\n"):
    line = "HETATM{:5d} {:<4}{:1}{:<4}{:1}{:4d}    {:8.3f}{:8.3f}{:8.3f}  1.00 20.00      {}"
    return "".join(line.format(number, *atom, segment).rstrip() + "\n" for number, atom in enumerate(atoms, 1)) + end


def mmcif(atoms):
    tags = "id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id auth_seq_id Cartn_x Cartn_y Cartn_z"
    head = "data_test\nloop_\n" + "".join(
        f"_atom_site.{tag}\n" for tag in [*tags.split(), "occupancy", "B_iso_or_equiv"]
    )
    rows = [(n, "N" if a[0][0] == "N" else a[0], a[0], a[1] or ".", *a[2:], 1, 20) for n, a in enumerate(atoms, 1)]
    return head + "".join(" ".join(map(str, row)) + "\n" for row in rows)


def assembly(operators, *expressions):
    """Return the mmCIF records of assembly 1 of chain A. `operators` are 3 × 4, and numbered from 1."""
    entries = [name for row in "123" for name in (*(f"matrix[{row}][{column}]" for column in "123"), f"vector[{row}]")]
    lines = [
        "loop_",
        *(f"_pdbx_struct_assembly_gen.{tag}" for tag in ("assembly_id", "oper_expression", "asym_id_list")),
    ]
    lines += [f"1 '{expression}' A" for expression in expressions]
    lines += ["loop_", *(f"_pdbx_struct_oper_list.{tag}" for tag in ("id", *entries))]
    lines += [" ".join(map(str, [number, *np.ravel(matrix)])) for number, matrix in enumerate(operators, 1)]
    return "\n".join([*lines, ""])


def gro(atoms, box="   9.00000   9.00000   9.00000"):
    line = "{:5d}{:<5}{:>5}{:5d}{:8.3f}{:8.3f}{:8.3f}\n"
    rows = (line.format(a[4], a[2], a[0], n, *np.divide(a[5:], 10)) for n, a in enumerate(atoms, 1))
    return f"pigments, t= 0.0\n{len(atoms):5d}\n{''.join(rows)}{box}\n"

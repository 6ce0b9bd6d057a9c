"""Centres and Qy directions of the chlorophylls and bacteriochlorophylls in a PDB or mmCIF file."""

from __future__ import annotations

import gzip
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.errors import InputError
from hpc_hops.files.text import first_bytes, read_text
from hpc_hops.model.limits import MAX_DATA_BYTES
from hpc_hops.model.wording import listed

CHLOROPHYLLS = ("CLA", "CHL", "CL0", "CL7", "F6C", "BCL", "BCB")
PHEOPHYTINS = ("PHO", "BPH", "BPB")
NITROGENS = ("NA", "NB", "NC", "ND")


@dataclass(frozen=True, eq=False)
class Pigments:
    """In the order of the file. `directions` point from NB to ND and have length 1; `centres` are in Å."""

    labels: tuple[str, ...]
    directions: np.ndarray
    centres: np.ndarray
    warnings: tuple[str, ...]


def read_pigments(
    path: Path, chains: Sequence[str] = (), residues: Sequence[str] = (), model: int = 1, assembly: str | None = None
) -> Pigments:
    """The named `residues`, or else every ring of four nitrogens with a magnesium, which is its centre.

    A ring without magnesium is centred on its nitrogens. Of alternative locations the first is taken.
    """
    structure = _read_structure(path)
    if model > len(structure):
        raise InputError(f"{path}: there is no model {model}, only {len(structure)}. Correct `model`.")
    warnings = _assemble(structure, assembly, path)
    wanted, chains = [name.strip().upper() for name in residues], [name.strip() for name in chains]
    found, left_out = [], set()
    for chain in structure[model - 1]:
        for residue in chain if not chains or chain.name in chains else ():
            if (residue.name in wanted) if wanted else (residue.name in CHLOROPHYLLS or _has_magnesium_ring(residue)):
                label = f"{chain.name}/{residue.name} {residue.seqid}"
                found.append((label, chain.name, residue.name, *_geometry(residue, f"{path}: {label}")))
                if residue.name in CHLOROPHYLLS and residue.find_atom("MG", "*") is None:
                    warnings.append(f"{path}: {label} lacks its magnesium, so it was centred on its nitrogens.")
            elif not wanted and residue.name in PHEOPHYTINS:
                left_out.add(residue.name)
    for kind, asked, column in (("chains", chains, 1), ("residues", wanted, 2)):
        if absent := sorted(set(asked) - {pigment[column] for pigment in found}):
            raise InputError(f"{path}: no pigment was found for {kind} = {absent}. Correct or remove `{kind}`.")
    if not found:
        raise InputError(f"{path}: no chlorophyll was found. Check the file, or name the pigments in `residues`.")
    if left_out:
        names = listed(sorted(left_out), "and")
        warnings.append(f"{path}: the pheophytins ({names}) were left out. To have them, name them in `residues`.")
    labels, _, _, directions, centres = zip(*found, strict=True)
    return Pigments(labels, np.array(directions), np.array(centres), tuple(warnings))


def _read_structure(path: Path) -> Any:
    try:
        import gemmi
    except ImportError:
        raise InputError(f"{path}: reading a structure needs the package gemmi. Run `pip install gemmi`.") from None
    try:
        if first_bytes(path, MAX_DATA_BYTES).startswith(b"\x1f\x8b"):
            with gzip.open(path, "rt", encoding="latin-1") as file:
                text = file.read(MAX_DATA_BYTES + 1)
            if len(text) > MAX_DATA_BYTES:
                raise InputError(f"{path}: unpacked, it is over the limit of {MAX_DATA_BYTES // 2**20:,} MiB.")
        else:
            text = read_text(path, MAX_DATA_BYTES)
        text = text.encode("ascii", errors="replace").decode()
        if re.search(r"^\s*_atom_site\.", text, re.MULTILINE):
            structure = gemmi.make_structure_from_block(gemmi.cif.read_string(text)[0])
        else:
            structure = gemmi.read_pdb_string(text)
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError, OSError, EOFError, zlib.error) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: this is not a complete PDB or mmCIF file ({reason}). Fetch it again.") from None
    if not len(structure):
        raise InputError(f"{path}: there are no atoms in it. Give a PDB or mmCIF file.")
    structure.remove_alternative_conformations()
    return structure


def _assemble(structure: Any, name: str | None, path: Path) -> list[str]:
    """Build the biological assembly if one is named; otherwise say when the file holds only a part of it."""
    import gemmi

    known = {assembly.name: assembly for assembly in structure.assemblies}
    if name is None:
        partial = [key for key, item in known.items() if any(len(part.operators) > 1 for part in item.generators)]
        return [
            f'{path}: the file holds only a part of its assembly. For all of it set assembly = "{key}".'
            for key in partial[:1]
        ]
    if name not in known:
        raise InputError(f"{path}: there is no assembly {name}. The file has {listed(known, 'and') or 'none'}.")
    structure.setup_entities()
    structure.transform_to_assembly(name, gemmi.HowToNameCopiedChain.Dup)
    return []


def _has_magnesium_ring(residue: Any) -> bool:
    return len(residue) > 4 and all(residue.find_atom(name, "*") is not None for name in ("MG", *NITROGENS))


def _geometry(residue: Any, place: str) -> tuple[np.ndarray, np.ndarray]:
    atoms = {atom.name.upper(): np.array(atom.pos.tolist()) for atom in residue}
    needed = ("NB", "ND") if "MG" in atoms else NITROGENS
    if missing := [name for name in needed if name not in atoms]:
        raise InputError(f"{place} has no atom {listed(missing)}. Complete it, or leave it out with `chains`.")
    axis = atoms["ND"] - atoms["NB"]
    length = float(np.linalg.norm(axis))
    if not 3 < length < 5.5:
        raise InputError(f"{place} has NB and ND {length:.1f} Å apart, where 4 Å is usual. Check its coordinates.")
    return axis / length, atoms["MG"] if "MG" in atoms else np.mean([atoms[name] for name in NITROGENS], axis=0)

"""Recognise the kind of pigment that a residue is, and find its centre and its Qy axis."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.structures.atoms import ResidueAtoms
from hpc_hops.wording import listed

CHLOROPHYLLS = ("CLA", "CHL", "CL0", "CL7", "F6C", "BCL", "BCB", "CHLA", "CHLB", "BCLA", "BCHL")
PHEOPHYTINS = ("PHO", "BPH", "BPB", "PHEO")
NITROGENS = ("NA", "NB", "NC", "ND")
# Force fields write the ring's nitrogens as N1B, NB1 or N_B, and add a number or a charge to the metal.
SPELLING = re.compile(r"N[1_]?(?P<letter>[A-D])1?|(?P<metal>MG|ZN|FE)[\dA-Z+]*")
RING_DIAMETER = (3.0, 5.5)  # The range in Å for the distance of opposite nitrogens, which is usually 4.1 Å.
MAX_METAL_OFFSET = 2.0  # In Å. The magnesium usually lies 0.4 Å from the middle of its ring.

Ring = dict[str, Reals]  # The position of each atom, by its name.
# A "free base" is a pheophytin or another tetrapyrrole with neither magnesium nor iron. A "fragment" has the name of a
# chlorophyll, but none of the atoms of its ring.
Kind = Literal["chlorophyll", "free base", "fragment", "other"]


def locations_of(residue: ResidueAtoms) -> list[str]:
    """Return the letters of the residue's alternative locations."""
    return list(dict.fromkeys(location for _, location in residue.positions if location))


def ring_of(residue: ResidueAtoms, location: str | None) -> Ring:
    """Return the atoms under their usual names, in this alternative location if the residue has it, else its first."""
    locations = locations_of(residue) or [""]
    preferred = location if location in locations else locations[0]
    ring: Ring = {}
    for name, letter in sorted(residue.positions, key=lambda key: key[1] != preferred):
        ring.setdefault(name, np.array(residue.positions[name, letter]))
    for name in list(ring):
        if match := SPELLING.fullmatch(name):
            ring.setdefault(match["metal"] or f"N{match['letter']}", ring[name])
    return ring


def kind_of(name: str, ring: Ring, has_other_atoms: bool) -> Kind:
    if name in CHLOROPHYLLS:
        if ring:
            return "chlorophyll"
        return "fragment" if has_other_atoms else "other"
    nitrogens = sum(atom in ring for atom in NITROGENS)
    has_unusual_nitrogens = len(ring) > 4 and any(atom.startswith("N") for atom in ring)
    if "MG" in ring and (nitrogens > 1 or has_unusual_nitrogens):
        return "chlorophyll"
    return "free base" if name in PHEOPHYTINS or (nitrogens == 4 and "FE" not in ring) else "other"


def axis_and_centre(ring: Ring, ends: Sequence[str], place: str) -> tuple[Reals, Reals]:
    """Return the unit vector from NB to ND, or between the two atoms `ends`, and the centre of the pigment."""
    needed = ends or (("NB", "ND") if "MG" in ring else NITROGENS)
    if missing := [name for name in needed if name not in ring]:
        nitrogens = listed((name for name in ring if name.startswith("N")), "and") or "none"
        raise InputError(
            f"{place} has no atom {listed(missing)}; its nitrogens are {nitrogens}. Complete it, name the two ends of "
            "the dipole in `atoms`, or leave it out with `chains` or `residues`."
        )
    start, end = ends or ("NB", "ND")
    axis = ring[end] - ring[start]
    problem = "" if ends else _distortion(ring)
    if not problem and not axis.any():
        problem = f"has {start} and {end} at one place"
    if problem:
        raise InputError(
            f"{place} {problem}. Check its coordinates. If it lies across the edge of a periodic box, set "
            "unwrap = true or make it whole."
        )
    around = NITROGENS if all(name in ring for name in NITROGENS) else (start, end)
    centre = ring["MG"] if "MG" in ring else np.mean([ring[name] for name in around], axis=0)
    return axis / float(np.linalg.norm(axis)), centre


def _distortion(ring: Ring) -> str:
    """Describe what is impossible in the atoms that give the axis and the centre, or return an empty text."""
    for one, other in [("NB", "ND")] if "MG" in ring else [("NB", "ND"), ("NA", "NC")]:
        distance = np.linalg.norm(ring[other] - ring[one])
        if not RING_DIAMETER[0] < distance < RING_DIAMETER[1]:
            return f"has {one} and {other} {distance:.1f} Å apart, where 4 Å is usual"
    if "MG" in ring and (offset := np.linalg.norm(ring["MG"] - (ring["NB"] + ring["ND"]) / 2)) > MAX_METAL_OFFSET:
        return f"has its magnesium {offset:.1f} Å from the middle of its ring"
    return ""

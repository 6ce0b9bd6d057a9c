"""What kind of pigment a residue is, and where its centre and its Qy axis lie."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.structures.atoms import Group
from hpc_hops.wording import listed

CHLOROPHYLLS = ("CLA", "CHL", "CL0", "CL7", "F6C", "BCL", "BCB", "CHLA", "CHLB", "BCLA", "BCHL")
PHEOPHYTINS = ("PHO", "BPH", "BPB", "PHEO")
NITROGENS = ("NA", "NB", "NC", "ND")
# Force fields write the ring's nitrogens as N1B, NB1 or N_B.
SPELLING = re.compile(r"N[1_]?([A-D])1?|(MG|ZN|FE)[\dA-Z+]*")
ACROSS = (3.0, 5.5)  # Å between opposite nitrogens, where 4.1 is usual.
OFF_CENTRE = 2.0  # Å between the metal and the middle of the ring, where 0.4 is usual.

Ring = dict[str, Reals]


def locations_of(group: Group) -> list[str]:
    return list(dict.fromkeys(location for _, location in group.atoms if location))


def ring_of(group: Group, location: str | None) -> Ring:
    """The atoms by their usual names, in this alternative location if the residue has it, and else in its first."""
    chosen = location if location in locations_of(group) else next(iter(locations_of(group)), "")
    ring: Ring = {}
    for (name, _), position in sorted(group.atoms.items(), key=lambda item: item[0][1] != chosen):
        ring.setdefault(name, np.array(position))
    for name in list(ring):
        if match := SPELLING.fullmatch(name):
            ring.setdefault(match[2] or f"N{match[1]}", ring[name])
    return ring


def kind_of(group: Group, ring: Ring) -> str:
    """One of "chlorophyll", "pheophytin", "ring" (another tetrapyrrole), "heme", "ringless" and "" (no pigment)."""
    nitrogens = sum(name in ring for name in NITROGENS)
    if group.name in CHLOROPHYLLS and not ring:
        return "ringless" if group.others else ""  # CLA is also CHARMM's chloride.
    if group.name in CHLOROPHYLLS or (
        "MG" in ring and any(name.startswith("N") for name in ring) and (nitrogens > 1 or len(ring) > 4)
    ):
        return "chlorophyll"
    if group.name in PHEOPHYTINS:
        return "pheophytin"
    return "" if nitrogens < 4 else "heme" if "FE" in ring else "ring"


def geometry(ring: Ring, ends: Sequence[str], place: str) -> tuple[Reals, Reals]:
    """The unit vector from NB to ND, or between the atoms `ends`, and the centre."""
    needed = ends or (("NB", "ND") if "MG" in ring else NITROGENS)
    if missing := [name for name in needed if name not in ring]:
        others = listed((name for name in ring if name.startswith("N")), "and") or "none"
        raise InputError(
            f"{place} has no atom {listed(missing)}; its nitrogens are {others}. Complete it, name the two ends of "
            "the dipole in `atoms`, or leave it out with `chains` or `residues`."
        )
    first, second = ends or ("NB", "ND")
    axis, whole = ring[second] - ring[first], all(name in ring for name in NITROGENS)
    middle = np.mean([ring[name] for name in (NITROGENS if whole else (first, second))], axis=0)
    remedy = "Check its coordinates. If it lies across the edge of a periodic box, set unwrap = true or make it whole."
    for one, other in (("NB", "ND"), ("NA", "NC"))[: 0 if ends else 2 if "MG" not in ring else 1]:
        if not ACROSS[0] < (length := np.linalg.norm(ring[other] - ring[one])) < ACROSS[1]:
            raise InputError(f"{place} has {one} and {other} {length:.1f} Å apart, where 4 Å is usual. {remedy}")
    if not axis.any():
        raise InputError(f"{place} has {first} and {second} at one place. {remedy}")
    if not ends and "MG" in ring and (off := np.linalg.norm(ring["MG"] - (ring["NB"] + ring["ND"]) / 2)) > OFF_CENTRE:
        raise InputError(f"{place} has its magnesium {off:.1f} Å from the middle of its ring. {remedy}")
    return axis / float(np.linalg.norm(axis)), np.asarray(ring.get("MG", middle))

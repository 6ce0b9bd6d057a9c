"""Residues, and the words by which users name them: "371", "BCL 371", "A/371", "601-608", "CHL", "B/" or "*"."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

# How much each part of a name narrows it down. Of two names for one residue, the one with the higher sum holds.
PLACE, COPY, KIND, RANGE, NUMBER = 1, 2, 4, 8, 16
USUAL_NAMES = {"BCL": "BCHL", "CLA": "CHLA", "CHL": "CHLB"}


@dataclass(frozen=True)
class Residue:
    """`number` has its insertion code. `copy` tells apart, from 1, residues that have all the rest in common."""

    chain: str
    segment: str
    name: str
    number: str
    copy: int = 1

    @property
    def label(self) -> str:
        """It is also a name that finds this residue."""
        segment, copy = f" ({self.segment})" * bool(self.segment), f" copy {self.copy}" * (self.copy > 1)
        return f"{self.chain}/{self.name} {self.number}{segment}{copy}"

    @property
    def serial(self) -> int:
        digits = re.match(r"-?\d+", self.number)
        return int(digits[0]) if digits else 0

    @property
    def rank(self) -> tuple[int, str, str, int, str]:
        """Its place when residues are sorted."""
        return self.copy, self.chain, self.segment.rjust(4), self.serial, self.number


class Directory:
    """Finds residues by name. A site that is no residue is None."""

    def __init__(self, residues: Sequence[Residue | None]) -> None:
        self.residues = {site: residue for site, residue in enumerate(residues) if residue}
        self._words: dict[str, dict[int, int]] = defaultdict(dict)
        for site, residue in self.residues.items():
            name, number = residue.name.upper(), residue.number.upper()
            words = {f"copy {residue.copy}": COPY}
            for place in filter(None, (residue.chain, residue.segment)):
                words[f"{place}/"] = PLACE
                words |= {} if place.isdecimal() else {place: PLACE, f"{place}{number}": PLACE + NUMBER}
            for kind in (name, USUAL_NAMES.get(name, name)):
                words |= {kind: KIND, f"{kind}{number}": KIND + NUMBER}
            for word, weight in (words | {number: NUMBER}).items():
                self._words[word][site] = weight

    def find(self, name: str) -> dict[int, int]:
        """The sites that a name stands for, each with how closely it is named. Chains are told apart by their case."""
        if name.strip().lower() in ("*", "default"):
            return dict.fromkeys(self.residues, 0)
        words = re.findall(r"copy \d+|[^\s_()/:]+[/:]?", re.sub(r"(?<=\d)\s*[-–]\s*(?=\d)", "-", name))
        matches = sorted((self._matching(word.replace(":", "/")) for word in words), key=len)
        common = (site for site in (matches[0] if matches else ()) if all(site in match for match in matches))
        return {site: sum(match[site] for match in matches) for site in sorted(common)}

    def _matching(self, word: str) -> dict[int, int]:
        if span := re.fullmatch(r"(\d{1,9})-(\d{1,9})", word):
            inside = range(int(span[1]), int(span[2]) + 1)
            return {site: RANGE for site, residue in self.residues.items() if residue.serial in inside}
        return self._words.get(word) or (self._words.get(word.upper(), {}) if len(word.rstrip("/")) > 1 else {})


def arranged(
    residues: Sequence[Residue], order: str | None, chains: Sequence[str], names: Sequence[str], source: str
) -> tuple[list[int], str]:
    """The residues in the order of the sites, and in words why that order is in doubt, if it is.

    `chains` and `names` are the lists by which they were chosen. Names that list each residue once give the order.
    """
    places, directory = list(range(len(residues))), Directory(residues)
    if order is not None:
        return sorted(places, key=lambda site: residues[site].rank) if order == "residue" else places, ""
    found = [sorted(directory.find(name)) for name in names]
    if sorted(found) == [[site] for site in places]:
        return [sites[0] for sites in found], ""
    for place, (before, after) in enumerate(itertools.pairwise(residues)):
        if after.rank < before.rank:
            some = ", ".join(residue.label for residue in residues[max(place - 1, 0) : place + 3])
            return places, f"{source} lists its residues out of order ({some}, ...)"
    for key, matches in (("residues", found), ("chains", [sorted(directory.find(f"{chain}/")) for chain in chains])):
        if (firsts := [sites[0] for sites in matches if sites]) != sorted(firsts):
            return places, f"{source} lists its {key} in another order than `{key}` does"
    return places, ""

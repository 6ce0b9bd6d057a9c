"""Residues, and the words by which users name them: "371", "BCL 371", "A/371", "601-608", "CHL", "B/" or "*"."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

# Of two names that fit one residue, the more specific holds. Each kind of word outweighs all those before it together.
SPECIFICITY = {"chain": 1, "copy": 2, "name": 4, "range": 8, "number": 16}
USUAL_NAMES = {"BCL": "BCHL", "CLA": "CHLA", "CHL": "CHLB"}


@dataclass(frozen=True)
class Residue:
    chain: str
    segment: str
    name: str
    number: str  # It includes the insertion code.
    copy: int = 1  # This counts, from 1, the residues that have all the rest in common.

    @property
    def label(self) -> str:
        """A text such as "A/BCL 371 copy 2", which `ResidueIndex.find` also takes as a name."""
        segment = f" ({self.segment})" if self.segment else ""
        copy = f" copy {self.copy}" if self.copy > 1 else ""
        return f"{self.chain}/{self.name} {self.number}{segment}{copy}"

    @property
    def serial(self) -> int:
        digits = re.match(r"-?\d+", self.number)
        return int(digits[0]) if digits else 0

    @property
    def sort_key(self) -> tuple[int, str, str, int, str]:
        return self.copy, self.chain, self.segment.rjust(4), self.serial, self.number


class ResidueIndex:
    """An index that finds sites by the names of their residues. A site that is no residue is given as None."""

    def __init__(self, residues: Sequence[Residue | None]) -> None:
        self.residues = {site: residue for site, residue in enumerate(residues) if residue}
        self._words: dict[str, dict[int, int]] = defaultdict(dict)
        for site, residue in self.residues.items():
            for word, parts in _words_for(residue).items():
                self._words[word][site] = sum(SPECIFICITY[part] for part in parts)

    def find(self, name: str) -> dict[int, int]:
        """Return the sites that a name stands for, each with how specifically it is named."""
        if name.strip().lower() in ("*", "default"):
            return dict.fromkeys(self.residues, 0)
        words = re.findall(r"copy \d+|[^\s_()/:]+[/:]?", re.sub(r"(?<=\d)\s*[-–]\s*(?=\d)", "-", name))
        matches = sorted((self._matching(word.replace(":", "/")) for word in words), key=len)
        common = (site for site in (matches[0] if matches else ()) if all(site in match for match in matches))
        return {site: sum(match[site] for match in matches) for site in sorted(common)}

    def _matching(self, word: str) -> dict[int, int]:
        if span := re.fullmatch(r"(\d{1,9})-(\d{1,9})", word):
            inside = range(int(span[1]), int(span[2]) + 1)
            return {site: SPECIFICITY["range"] for site, residue in self.residues.items() if residue.serial in inside}
        if word in self._words or len(word.rstrip("/")) == 1:  # The chains "a" and "A" are different ones.
            return self._words.get(word, {})
        return self._words.get(word.upper(), {})


def _words_for(residue: Residue) -> dict[str, list[str]]:
    """Return the words that fit a residue, each with the parts of the residue that it names."""
    name, number = residue.name.upper(), residue.number.upper()
    words = {f"copy {residue.copy}": ["copy"]}
    for chain in filter(None, (residue.chain, residue.segment)):
        words[f"{chain}/"] = ["chain"]
        if not chain.isdecimal():
            words |= {chain: ["chain"], f"{chain}{number}": ["chain", "number"]}
    for spelling in (name, USUAL_NAMES.get(name, name)):
        words |= {spelling: ["name"], f"{spelling}{number}": ["name", "number"]}
    return words | {number: ["number"]}


def site_order(
    residues: Sequence[Residue], order: str | None, chains: Sequence[str], names: Sequence[str], source: str
) -> tuple[list[int], str]:
    """Return the indices of the residues in the order of the sites, and the reason why that is ambiguous, if it is.

    `chains` and `names` are the lists by which they were chosen. Names that list each residue once give the order.
    """
    as_in_file = list(range(len(residues)))
    if order is not None:
        return sorted(as_in_file, key=lambda site: residues[site].sort_key) if order == "residue" else as_in_file, ""
    index = ResidueIndex(residues)
    by_name = [sorted(index.find(name)) for name in names]
    if sorted(by_name) == [[site] for site in as_in_file]:
        return [sites[0] for sites in by_name], ""
    for site, (before, after) in enumerate(itertools.pairwise(residues)):
        if after.sort_key < before.sort_key:
            examples = ", ".join(residue.label for residue in residues[max(site - 1, 0) : site + 3])
            return as_in_file, f"{source} lists its residues out of order ({examples}, ...)"
    by_chain = [sorted(index.find(f"{chain}/")) for chain in chains]
    for key, matches in (("residues", by_name), ("chains", by_chain)):
        first_sites = [sites[0] for sites in matches if sites]
        if first_sites != sorted(first_sites):
            return as_in_file, f"{source} lists its {key} in another order than `{key}` does"
    return as_in_file, ""

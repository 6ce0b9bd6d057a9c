"""Parse a PDB, mmCIF or GRO file into the residues that could be pigments, frame by frame.

gemmi reads mmCIF and the headers of PDB files. It is not given their atoms, because it stops at the first END, cuts
names of four letters, merges residues whose number repeats, and takes "1O.5" for 1. Nor is chemfiles used for GRO
files: it merges such residues too, and cannot read coordinates with more than three decimals.
"""

from __future__ import annotations

import gzip
import math
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import gemmi
import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.structures.assemblies import Assemblies, cif_assemblies, pdb_assemblies
from hpc_hops.io.tables.text import MEMORY_PER_BYTE, ascii_signs, decode, first_bytes, read_text
from hpc_hops.model.limits import MAX_DATA_BYTES
from hpc_hops.model.units import ANGSTROMS
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import shown

Position = tuple[float, ...]

CIF_MEMORY_PER_BYTE = 14  # gemmi keeps every value of an mmCIF file as a string of its own.
AMINO_ACIDS = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL HSD HSE HSP HID HIE HIP"
PROTEIN_AND_WATER = frozenset([*AMINO_ACIDS.split(), "HOH", "WAT", "SOL", "TIP", "TIP3"])
LONG_NAME = re.compile(r"CHL[A-F1]|BCL[ABX]|BCHL|BPH[AE]|PHE[AO]|PHOA")  # Force fields give pigments four letters.
NITROGEN_OR_METAL = re.compile(r"N.|MG|ZN|FE")
# Files that were joined without a line end have their next record on the line of END.
PDB_RECORD = re.compile(
    r"^(?:END(?=ATOM|HETATM|[A-Z]{6}|CRYST1)|(?:ATOM|HETATM|MODEL|END|REMARK 350|MTRIX|CRYST1).*)"
    r"|(?<=^END)(?:ATOM|HETATM|CRYST1).*",
    re.MULTILINE,
)
# Simulation programs write none of these records of an experiment, and give the space group P 1 or none.
EXPERIMENT = re.compile(r"^(?:EXPDTA(?! +THEO)|REMARK (?:290|350)|_exptl\.|_pdbx_struct_assembly)", re.MULTILINE)
NO_SYMMETRY = re.compile(r"\s*(P ?1( 1 1)?\b)?\s*\d*\s*", re.IGNORECASE)
GRO_START = re.compile(r".*\n *\d{1,9} *\n[ \d]{4}\d.{15} *-?\d+\.\d+ *-?\d+\.\d+ *-?\d+\.\d+")


class ResidueKey(NamedTuple):
    chain: str
    name: str
    number: str
    part: int = 0  # This counts the files that were joined end to end.
    subchain: str = ""


@dataclass(eq=False)
class ResidueAtoms:
    key: ResidueKey
    segment: str
    cell: Reals | None  # The edges of its frame's unit cell or periodic box, as rows.
    # The nitrogens, the metals and the atoms that were asked for, in Å, by name and alternative location.
    positions: dict[tuple[str, str], Position] = field(default_factory=dict)
    has_other_atoms: bool = False  # Chlorine does not count, since CLA is also CHARMM's name for chloride.


class StructureFile:
    """The residues of each model or frame in the order of the file, and the assemblies of each joined part.

    Amino acids and water are left out unless `residue_names` has them. Positions are kept for nitrogens and metals, and
    for the atoms in `atom_names`.
    """

    def __init__(self, path: Path, residue_names: Collection[str], atom_names: Collection[str]) -> None:
        self.source = str(path)
        self.models: list[list[ResidueAtoms]] = []
        self.assemblies: list[Assemblies] = []
        self.is_experimental = False  # The cell of an experimental structure is no periodic box.
        self._residue_names = residue_names
        self._atom_names = atom_names
        self._skipped_residues = PROTEIN_AND_WATER.difference(residue_names)
        self._cell: Reals | None = None
        self._latest: dict[ResidueKey, ResidueAtoms] = {}
        try:
            is_gzipped = first_bytes(path, MAX_DATA_BYTES).startswith(b"\x1f\x8b")
            self._parse(_gunzip(path) if is_gzipped else read_text(path, MAX_DATA_BYTES))
        except InputError:
            raise
        except (RuntimeError, ValueError, IndexError, OSError, EOFError, zlib.error) as error:
            reason = " ".join(str(error).split())[:200]
            raise InputError(f"{path}: this is not a complete PDB or mmCIF file ({reason}). Fetch it again.") from None
        if not self.models:
            raise InputError(f"{path}: there are no atoms in it. Give a PDB, mmCIF or GRO file.")

    def _parse(self, text: str) -> None:
        if not text.isascii():
            text = ascii_signs(text).replace("\u00a0", " ").encode("ascii", errors="replace").decode()
        self.is_experimental = bool(EXPERIMENT.search(text))
        if re.search(r"^[ \t]*_atom_site\.", text, re.MULTILINE):
            require_memory(CIF_MEMORY_PER_BYTE * len(text), f"{self.source}: reading it", "Cut it down to the pigments")
            for block in re.split(r"^(?=data_)", text, flags=re.MULTILINE):
                if "_atom_site." in block:
                    self._parse_cif(gemmi.cif.read_string(block)[0])
        elif GRO_START.match(text):
            self._parse_gro(text)
        else:
            self._parse_pdb(text)

    def _begin_model(self) -> None:
        self.models.append([])
        self._latest.clear()

    def _needs_position(self, atom: str) -> bool:
        return bool(NITROGEN_OR_METAL.match(atom)) or atom in self._atom_names

    def _add_atom(self, key: ResidueKey, atom: str, at: Position | None, location: str = "", segment: str = "") -> None:
        residue = self._latest.get(key)
        # An atom that comes a second time belongs to a new residue, whose number repeats an earlier one.
        if residue is None or (atom, location) in residue.positions:
            residue = self._latest[key] = ResidueAtoms(key, segment, self._cell)
            self.models[-1].append(residue)
        if at is None:
            residue.has_other_atoms |= not atom.startswith("CL")
        else:
            residue.positions[atom, location] = at
            residue.segment = segment

    def _position(self, atom: str, line: str, number: int, start: int, width: int, unit: str) -> Position | None:
        """Return the coordinates in three fixed-width fields of a line, in Å, or None if this atom needs none."""
        if not self._needs_position(atom):
            return None
        fields = [line[offset : offset + width] for offset in range(start, start + 3 * width, width)]
        if len(fields[2]) < width or not all(re.fullmatch(r" *[-+]?\d*\.\d+ *", text) for text in fields):
            raise InputError(
                f"{self.source}, line {number}: {shown(''.join(fields))} is not three coordinates in their columns. "
                "Correct the line, and check that the file is complete."
            )
        return tuple(ANGSTROMS[unit] * float(text) for text in fields)

    def _parse_pdb(self, text: str) -> None:
        headers: list[list[str]] = [[]]  # The lines about assemblies, for each joined part.
        starts_model = True
        chains_have_two_letters = False
        number, offset = 1, 0
        for record in PDB_RECORD.finditer(text):
            line, number, offset = record[0], number + text.count("\n", offset, record.start()), record.start()
            if line.startswith(("REMARK", "MTRIX")):
                headers[-1].append(line)
            elif line.startswith("CRYST1"):
                self._parse_cryst1(line)
            elif line.startswith(("MODEL", "ENDMDL")):
                starts_model = True
            elif line.strip() == "END":
                headers.append([])
            elif line.startswith(("ATOM", "HETATM")):
                if starts_model:
                    self._begin_model()
                    starts_model = False
                # Column 21 is the fourth letter of the name to CHARMM and GROMACS, and the first of the chain to gemmi.
                name, chain = line[17:21].strip().upper(), line[21:22].strip()
                if chain and line[20] != " " and name not in self._residue_names:
                    short = line[17:20].strip().upper()
                    chains_have_two_letters |= short in AMINO_ACIDS.split() and name != "PHEO"
                    if chains_have_two_letters or short in self._residue_names or not LONG_NAME.fullmatch(name):
                        name, chain = short, line[20:22]
                if name not in self._skipped_residues:
                    key = ResidueKey(chain, name, line[22:27].strip().rstrip("_").replace(" ", ""), len(headers) - 1)
                    atom = line[12:16].strip().upper()
                    segment = "" if line[66:72].strip() else line[72:76].strip()  # Charges and radii may run over it.
                    position = self._position(atom, line, number, start=30, width=8, unit="angstrom")
                    self._add_atom(key, atom, position, line[16:17].strip(), segment)
        self.assemblies = [pdb_assemblies(lines) if lines else {} for lines in headers]

    def _parse_cryst1(self, line: str) -> None:
        """Programs do not keep to the columns of this record, and fields that are full touch each other."""
        numbers = list(re.compile(r"\d+\.\d{3}(?=\d+\.)|\d+\.?\d*").finditer(line, len("CRYST1")))[:6]
        parameters = [float(number[0]) for number in numbers]
        if len(parameters) == 6 and all(parameters):
            self._set_cell(gemmi.UnitCell(*parameters), space_group=line[numbers[-1].end() : 70])

    def _set_cell(self, cell: Any, space_group: str) -> None:
        self._cell = np.array(cell.orth.mat.tolist()).T
        self.is_experimental |= not NO_SYMMETRY.fullmatch(space_group)

    def _parse_cif(self, block: Any) -> None:
        # gemmi gathers the atoms of residues whose number repeats. Serial numbers bring back the order of the file.
        serials = block.find_values("_atom_site.id")
        for row in range(len(serials)):
            serials[row] = str(row + 1)
        structure = gemmi.make_structure_from_block(block)
        part = len(self.assemblies)
        self.assemblies.append(cif_assemblies(block, structure))
        self._set_cell(structure.cell, structure.spacegroup_hm)
        for index, model in enumerate(structure):
            if index or not self.models:  # The first model of a joined file continues the one before.
                self._begin_model()
            atoms = [
                (atom, ResidueKey(chain.name, residue.name.upper(), str(residue.seqid), part, residue.subchain))
                for chain in model
                for residue in chain
                if residue.name.upper() not in self._skipped_residues
                for atom in residue
            ]
            for atom, key in sorted(atoms, key=lambda pair: pair[0].serial):
                position = tuple(atom.pos.tolist()) if self._needs_position(atom.name.upper()) else None
                if position and not math.isfinite(sum(position)):
                    raise InputError(f"{self.source}: atom {atom.serial} has no valid coordinates. Correct them.")
                self._add_atom(key, atom.name.upper(), position, atom.altloc.strip("\0"))

    def _parse_gro(self, text: str) -> None:
        """Each frame has a title, the number of atoms, a line for each atom, and the box."""
        lines = text.rstrip().split("\n")
        self.assemblies = [{}]
        title = 0
        while title < len(lines):
            count = lines[title + 1].strip() if title + 1 < len(lines) else ""
            if not count.isdecimal() or title + 2 + int(count) >= len(lines):
                raise InputError(
                    f"{self.source}, line {title + 2}: this is not the count of the atoms after it. Check that the "
                    "file is complete."
                )
            first, box = title + 2, title + 2 + int(count)
            self._begin_model()
            self._cell = _gro_box(lines[box], f"{self.source}, line {box + 1}")
            width = len(lines[first][20:].split(".")[1]) + 1  # The distance of the decimal points is the field width.
            for number, line in enumerate(lines[first:box], first + 1):
                name, atom = line[5:10].strip().upper(), line[10:15].strip().upper()
                if name not in self._skipped_residues:
                    position = self._position(atom, line, number, start=20, width=width, unit="nm")
                    self._add_atom(ResidueKey("", name, line[:5].strip()), atom, position)
            title = box + 1


def _gunzip(path: Path) -> str:
    """The file is unpacked in pieces, so that one that is too large is refused before it fills the memory."""
    data = bytearray()
    with gzip.open(path) as file:
        while piece := file.read(16 * 2**20):
            data += piece
            if len(data) > MAX_DATA_BYTES:
                raise InputError(f"{path}: unpacked, it is over the limit of {MAX_DATA_BYTES // 2**20:,} MiB.")
            require_memory((MEMORY_PER_BYTE - 1) * len(data), f"{path}: unpacking it", "Cut it down to the pigments")
    return decode(bytes(data), path)


def _gro_box(line: str, place: str) -> Reals:
    """The line has the diagonal in nm, and for a triclinic box then the other six components, edge by edge."""
    numbers = re.findall(r"-?\d+\.\d{1,5}(?=\d+\.)|[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", line)  # Full fields touch.
    if len(numbers) not in (3, 9):
        raise InputError(f"{place}: {shown(line.strip())} is not a box, which has 3 or 9 numbers. Correct the line.")
    box = np.diag(np.array(numbers[:3], float))
    if len(numbers) == 9:
        box[~np.eye(3, dtype=bool)] = np.array(numbers[3:], float)
    return ANGSTROMS["nm"] * box

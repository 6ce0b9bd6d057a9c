"""The atoms of a PDB, mmCIF or GRO file that can belong to a pigment, grouped into residues.

gemmi reads mmCIF and the headers of PDB files. It does not read their atoms here, because it stops at the first END,
cuts names of four letters, merges residues whose number repeats, and takes "1O.5" for 1.
"""

from __future__ import annotations

import gzip
import math
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpc_hops.arrays import Reals
from hpc_hops.errors import InputError
from hpc_hops.io.structures.assemblies import Assemblies, cif_assemblies, pdb_assemblies
from hpc_hops.io.tables.cells import plain_signs
from hpc_hops.io.tables.text import BYTES_PER_BYTE, first_bytes, read_text
from hpc_hops.model.limits import MAX_DATA_BYTES
from hpc_hops.runtime.memory import require_memory
from hpc_hops.wording import shown

Position = tuple[float, float, float]

AMINO_ACIDS = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL HSD HSE HSP HID HIE HIP"
ORDINARY = frozenset([*AMINO_ACIDS.split(), "HOH", "WAT", "SOL", "TIP", "TIP3"])
LONG_NAMES = re.compile(r"CHL[A-F1]|BCL[ABX]|BCHL|BPH[AE]|PHE[AO]|PHOA")
TELLING = re.compile(r"N.|MG|ZN|FE")
RECORD = re.compile(
    r"^(?:END(?=ATOM|HETATM|[A-Z]{6}|CRYST1)|(?:ATOM|HETATM|MODEL|END|REMARK 350|MTRIX|CRYST1).*)"
    r"|(?<=^END)(?:ATOM|HETATM|CRYST1).*",
    re.MULTILINE,
)
# Simulation programs write a cell in the space group P 1 or in none, and none of these records of an experiment.
EXPERIMENT = re.compile(r"^(?:EXPDTA(?! +THEO)|REMARK (?:290|350)|_exptl\.|_pdbx_struct_assembly)", re.MULTILINE)
NO_SYMMETRY = re.compile(r"\s*(P ?1( 1 1)?\b)?\s*\d*\s*", re.IGNORECASE)
GRO = re.compile(r".*\n *\d{1,9} *\n[ \d]{4}\d.{15} *-?\d+\.\d+ *-?\d+\.\d+ *-?\d+\.\d+")
CHUNK = 1 << 20
CIF_BYTES_PER_BYTE = 14  # Of memory: gemmi keeps every value as a string of its own.


@dataclass(eq=False)
class Group:
    """One residue. `atoms` has its nitrogens and metals, and those asked for, by name and alternative location.

    `part` counts the files that were joined. `otherwise` is the name and the chain, if their columns can be read in
    a second way. `others` counts the remaining atoms, but for chlorine. `cell` is its frame's cell or box, by edges.
    """

    chain: str
    segment: str
    name: str
    number: str
    part: int
    subchain: str = ""
    otherwise: tuple[str, str] | None = None
    atoms: dict[tuple[str, str], Position] = field(default_factory=dict)
    others: int = 0
    cell: Reals | None = None


@dataclass(eq=False)
class Atoms:
    """The residues of each model in the order of the file, and the assemblies of each part.

    `names` and `wanted` are the residues and atoms that were asked for by name. `measured` says that the structure is
    from an experiment, so that its cell is no periodic box. `cell` is the one that was read last.
    """

    source: str
    names: Collection[str]
    wanted: Collection[str]
    models: list[list[Group]] = field(default_factory=list)
    assemblies: list[Assemblies] = field(default_factory=list)
    measured: bool = False
    cell: Reals | None = None
    _latest: dict[tuple[Any, ...], Group] = field(default_factory=dict)

    def begin_model(self) -> None:
        self.models.append([])
        self._latest.clear()

    def is_telling(self, atom: str) -> bool:
        return bool(TELLING.match(atom)) or atom in self.wanted

    def add(
        self, identity: tuple[Any, ...], atom: str, location: str, position: Position | None, segment: str = ""
    ) -> Group:
        """`identity` is the chain, name, number, part and subchain. If an atom comes again, so has the number."""
        group = self._latest.get(identity)
        if group is None or (atom, location) in group.atoms:
            group = self._latest[identity] = Group(identity[0], segment, *identity[1:])
            group.cell = self.cell
            self.models[-1].append(group)
        if position is None:
            group.others += not atom.startswith("CL")
        else:
            group.atoms[atom, location], group.segment = position, segment
        return group


def read_atoms(path: Path, names: Collection[str], wanted: Collection[str]) -> Atoms:
    try:
        import gemmi
    except ImportError:
        raise InputError(f"{path}: reading a structure needs the package gemmi. Run `pip install gemmi`.") from None
    atoms = Atoms(str(path), names, wanted)
    try:
        packed = first_bytes(path, MAX_DATA_BYTES).startswith(b"\x1f\x8b")
        text = _unpacked(path) if packed else read_text(path, MAX_DATA_BYTES)
        if not text.isascii():
            text = plain_signs(text).replace("\u00a0", " ").encode("ascii", errors="replace").decode()
        atoms.measured = bool(EXPERIMENT.search(text))
        if re.search(r"^[ \t]*_atom_site\.", text, re.MULTILINE):
            require_memory(CIF_BYTES_PER_BYTE * len(text), f"{path}: reading it", "Cut it down to the pigments")
            for block in re.split(r"^(?=data_)", text, flags=re.MULTILINE):
                if "_atom_site." in block:
                    _read_cif(gemmi.cif.read_string(block)[0], atoms)
        elif GRO.match(text):
            _read_gro(text, atoms)
        else:
            _read_pdb(text, atoms)
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError, OSError, EOFError, zlib.error) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: this is not a complete PDB or mmCIF file ({reason}). Fetch it again.") from None
    if not atoms.models:
        raise InputError(f"{path}: there are no atoms in it. Give a PDB, mmCIF or GRO file.")
    return atoms


def _unpacked(path: Path) -> str:
    """Its size is found first, since asking for the limit at once would reserve that much."""
    with gzip.open(path) as file:
        size = 0
        while chunk := file.read(CHUNK):
            size += len(chunk)
            if size > MAX_DATA_BYTES:
                raise InputError(f"{path}: unpacked, it is over the limit of {MAX_DATA_BYTES // 2**20:,} MiB.")
            if size % (64 * CHUNK) == 0 or len(chunk) < CHUNK:
                require_memory(BYTES_PER_BYTE * size, f"{path}: unpacking it", "Cut it down to the pigments")
    with gzip.open(path, "rt", encoding="utf-8-sig", errors="replace") as file:
        return file.read()


def _position(fields: tuple[str, ...], unit: float, atoms: Atoms, text: str, offset: int) -> Position:
    x, y, z = (unit * float(field) if re.fullmatch(r" *[-+]?\d*\.\d+ *", field) else math.nan for field in fields)
    if math.isnan(x + y + z) or len(fields[2]) < len(fields[0]):
        raise InputError(
            f"{atoms.source}, line {text.count(chr(10), 0, offset) + 1}: {shown(''.join(fields))} is not three "
            "coordinates in their columns. Correct the line, and check that the file is complete."
        )
    return x, y, z


def _read_pdb(text: str, atoms: Atoms) -> None:
    headers: list[list[str]] = [[]]
    fresh, two_letters = True, False
    for match in RECORD.finditer(text):
        line = match[0]
        if line.startswith(("REMARK", "MTRIX")):
            headers[-1].append(line)
        elif line.startswith("CRYST1"):
            _read_cell(line, atoms)
        elif line.startswith(("MODEL", "ENDMDL")):
            fresh = True
        elif line.startswith("END"):
            headers += [[]] * (line.strip() == "END")
        else:
            if fresh:
                atoms.begin_model()
            fresh, short = False, line[17:20].strip().upper()
            readings = [(line[17:21].strip().upper(), line[21:22].strip())]
            # Column 21 is a name's fourth letter to CHARMM and GROMACS, and a chain's first to gemmi and cctbx.
            if line[20:21].strip() and line[21:22].strip():
                two_letters |= short in AMINO_ACIDS and readings[0][0] != "PHEO"
                four_letters = bool(LONG_NAMES.fullmatch(readings[0][0])) and not two_letters
                readings.insert(four_letters, (short, line[20:22]))
            name, chain = readings[0]
            if name in ORDINARY and name not in atoms.names:
                continue
            atom = line[12:16].strip().upper()
            position = None
            if atoms.is_telling(atom):
                position = _position((line[30:38], line[38:46], line[46:54]), 1.0, atoms, text, match.start())
            # Charges and radii may run over the columns of the segment.
            segment = "" if line[66:72].strip() else line[72:76].strip()
            number = line[22:27].strip().rstrip("_").replace(" ", "")
            group = atoms.add((chain, name, number, len(headers) - 1, ""), atom, line[16:17].strip(), position, segment)
            group.otherwise = readings[1] if len(readings) > 1 else None
    atoms.assemblies = [pdb_assemblies(lines) for lines in headers]


def _read_cell(line: str, atoms: Atoms) -> None:
    import gemmi

    numbers = list(re.compile(r"\d+\.\d{3}(?=\d+\.)|\d+\.?\d*").finditer(line, len("CRYST1")))[:6]
    sizes = [float(number[0]) for number in numbers]
    if len(sizes) == 6 and all(sizes):
        atoms.cell = np.array(gemmi.UnitCell(*sizes).orth.mat.tolist()).T
        atoms.measured |= not NO_SYMMETRY.fullmatch(line[numbers[-1].end() : 70])


def _read_cif(block: Any, atoms: Atoms) -> None:
    import gemmi

    # gemmi gathers the atoms of residues whose number repeats. Their own numbers bring back the order of the file.
    serials = block.find_values("_atom_site.id")
    for row in range(len(serials)):
        serials[row] = str(row + 1)
    part, structure = len(atoms.assemblies), gemmi.make_structure_from_block(block)
    atoms.assemblies.append(cif_assemblies(block, structure))
    atoms.cell = np.array(structure.cell.orth.mat.tolist()).T
    atoms.measured |= not NO_SYMMETRY.fullmatch(structure.spacegroup_hm)
    for index, model in enumerate(structure):
        if index or not atoms.models:
            atoms.begin_model()
        found = [
            (atom, (chain.name, name, str(residue.seqid), part, residue.subchain))
            for chain in model
            for residue in chain
            if (name := residue.name.upper()) not in ORDINARY or name in atoms.names
            for atom in residue
        ]
        for atom, identity in sorted(found, key=lambda item: item[0].serial):
            position = tuple(atom.pos.tolist()) if atoms.is_telling(atom.name.upper()) else None
            if position and not math.isfinite(sum(position)):
                raise InputError(f"{atoms.source}: atom {atom.serial} has no valid coordinates. Correct them.")
            atoms.add(identity, atom.name.upper(), atom.altloc.strip("\0"), position)


def _read_gro(text: str, atoms: Atoms) -> None:
    """Each frame is a title, a count, the atoms in nm, and the box."""
    lines, start = list(re.finditer(r"^.*", text.rstrip(), re.MULTILINE)), 0
    atoms.assemblies = [{}]
    while start < len(lines):
        stated = "".join(line[0] for line in lines[start + 1 : start + 2]).strip()
        count = int(stated) if stated.isdecimal() else len(lines)
        if start + count + 3 > len(lines):
            raise InputError(
                f"{atoms.source}, line {start + 2}: this is not the count of the atoms after it. Check that the file "
                "is complete."
            )
        atoms.begin_model()
        atoms.cell = _gro_box(lines[start + count + 2][0], f"{atoms.source}, line {start + count + 3}")
        points = [match.start() for match in re.finditer(r"\.", lines[start + 2][0][20:])]
        width = points[1] - points[0]
        for match in lines[start + 2 : start + 2 + count]:
            line = match[0]
            name, atom = line[5:10].strip().upper(), line[10:15].strip().upper()
            if name not in ORDINARY or name in atoms.names:
                fields = tuple(line[20 + width * axis :][:width] for axis in range(3))
                position = _position(fields, 10.0, atoms, text, match.start()) if atoms.is_telling(atom) else None
                atoms.add(("", name, line[:5].strip(), 0, ""), atom, "", position)
        start += count + 3


def _gro_box(line: str, place: str) -> Reals:
    """The line has the diagonal, and for a triclinic box then the other six components, edge by edge."""
    numbers = re.findall(r"-?\d+\.\d{1,5}(?=\d+\.)|[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", line)  # Full fields touch.
    if len(numbers) not in (3, 9):
        raise InputError(f"{place}: {shown(line.strip())} is not a box, which has 3 or 9 numbers. Correct the line.")
    return 10 * np.array([*numbers, *["0"] * 6], float)[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3)

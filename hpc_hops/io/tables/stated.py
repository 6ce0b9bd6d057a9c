"""The units and factors that headings and titles state, as in "E (meV)", "ν / 10³ cm⁻¹" and "# dipoles in debye"."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hpc_hops.errors import InputError
from hpc_hops.model.units import ANGSTROMS, DEBYES, MAGNETON, NANOMETRES, WAVENUMBERS, unit_name
from hpc_hops.wording import shown

# Each quantity's units, in cm⁻¹, Å and D. Files use more of them than a job can be written in.
SIZES: dict[str, dict[str, float]] = {
    "energy": WAVENUMBERS
    | {"kK": 1e3, "GHz": WAVENUMBERS["THz"] / 1e3, "rydberg": WAVENUMBERS["hartree"] / 2}
    | {"kJ/mol": 83.59347229, "kcal/mol": 349.7550881, "rad/ps": 5.308837459, "rad/fs": 5308.837459},
    "length": ANGSTROMS | {"pm": 0.01},
    "dipole": DEBYES | {"e angstrom": DEBYES["au"] / ANGSTROMS["bohr"], "e nm": 10 * DEBYES["au"] / ANGSTROMS["bohr"]},
    "magnetism": {MAGNETON: 1.0},  # Programs differ by a factor of 2 in what they call its atomic unit.
}
# What a title is about, which tells whose unit it states.
SUBJECTS = {
    "energy": r"energ|hamilton|coupl|freq|wave|mode|omega|width|fwhm|damping|reorg|spectral",
    "length": r"positi|coord|cent[re]|distan|geometr",
    "dipole": r"dipol|moment",
    "magnetism": r"magneti",
    "ordinate": r"intensi|absorb|transmi|signal",
}
# Units that have no conversion here, or more than one, as an inverse time has.
FOREIGN = re.compile(
    r"(1/)?[afpnu]?s(ec)?(-1)?|rad/s|[km]?hz|k|kelvin|k?j|kcal|erg|k?ev/\w+|[cm]?m|esu.*|c[ ·*]m|statc.*", re.I
)
ORDINATES = re.compile(
    r"a\.? ?u\.?|arb\.?( ?u(nits?|\.)?)?|m?abs\.?|m?od|%[tr]?|m?deg|counts|cps|.*(m|mol)-1.*cm-1|l/.*mol.*", re.I
)
REMARKS = re.compile(r".*\d ?K|(exp|calc|theo|norm)\w*\.?|fit\w*|q[xy]|vertical|0-0|zpl|-|1|[a-z]", re.I)
POWER = r"10 ?(?:\^|\*\*) ?[({]?([-+]?\d{1,2})[)}]?|10(-\d{1,2})|1(?:\.0*)?[eE]([-+]?\d{1,2})"
ROUND = r"10{1,9}|0\.0{0,9}1"
FACTOR = re.compile(rf"(?P<times>[×x*·] ?)?(?:{POWER}|(?P<round>{ROUND}))(?![\d.])", re.IGNORECASE)
SPEAKS_OF_FACTOR = re.compile(rf"(?:[×*]|\bx) ?(?:{POWER}|{ROUND})(?![\d.])|10 ?\^|(?:multipl|divid|scal)\w* by", re.I)
SCALE = re.compile(r"(?:scal(?:e|ing)(?: factor)?|factor|multiply by) ?[:=]? ?(\d*\.?\d+(?:e[-+]?\d\d?)?)", re.I)
BEFORE_UNIT = re.compile(r"\b(?:in|into|to)\s+(?:units of\s+)?|\bunits?\b\w*\s*(?:[:=]|are|is|of)?\s*|\s/\s*", re.I)
BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
CONCENTRATION = re.compile(r"\d[-+\d.,eE^×x*]* ?([mµμunp]?M|[mµμu]?mol/[lL])(?![A-Za-z]|-1|[ ./·*]*cm)")
SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺−–", "0123456789-+--")


@dataclass(frozen=True)
class Stated:
    """What one heading or title says: the numbers times `factor` are in `unit`.

    `guessed` says that the factor could also be meant the other way round. `unknown` is text in the place of a unit
    that is none of the quantity's, and `foreign` says that it certainly is a unit.
    """

    text: str
    unit: str | None = None
    factor: float = 1.0
    guessed: bool = False
    unknown: str = ""
    foreign: bool = False

    def __bool__(self) -> bool:
        return bool(self.unit or self.factor != 1 or self.unknown)

    def two_ways(self, source: str) -> InputError:
        """The refusal of a factor that is `guessed`."""
        return InputError(
            f"{source}: {shown(self.text)} could mean that the numbers are to be multiplied by {self.factor:g}, or "
            "divided by it. Say by what to multiply them with `factor`."
        )


def units_of(quantity: str | None) -> list[str]:
    """An energy may also be stated as a wavelength."""
    return [*SIZES.get(quantity or "", ()), *(NANOMETRES if quantity == "energy" else ())]


def is_unit(word: str) -> bool:
    """Whether a cell is nothing but a unit, of any quantity."""
    text = tidy(word).strip("()[] ")
    text = text[match.end() :].strip() if (match := FACTOR.match(text)) else text
    known = [name for quantity in SIZES for name in units_of(quantity)]
    return bool(text) and "wavenumber" not in text.lower() and bool(unit_name(text, known) or ORDINATES.fullmatch(text))


def in_heading(label: str, quantity: str | None) -> Stated:
    """`quantity` is a key of SIZES, "ordinate" for the values of a spectrum, or None for pure numbers."""
    text = tidy(label)
    brackets = BRACKETS.findall(text)[::-1]
    tails = [text[match.end() :] for match in re.finditer(r"[\s_,:][\s_/,:]*|(?<!\b1)/ *", text)]
    stated = _first(label, brackets, quantity) or _first(label, [text, *tails], quantity, bracketed=False)
    if stated.factor == 1 and (scaled := _scaled_name(re.split(r"[(\[]", text)[0].strip())):
        return Stated(label, stated.unit, 1 / scaled, guessed=True)
    if stated or quantity == "ordinate":
        return stated
    for other in (*brackets, *re.findall(r"(?: / ?| in )(.+)", text)):
        if quantity and FOREIGN.fullmatch(other.strip()):
            return Stated(label, unknown=other, foreign=True)
        if quantity and other.strip() and not REMARKS.fullmatch(other.strip()):
            return Stated(label, unknown=other)
    return stated


def in_captions(captions: Sequence[str], quantity: str | None) -> list[Stated]:
    """The different statements that titles and comments make about this quantity."""
    found: dict[tuple[str | None, float, str], Stated] = {}
    for caption in captions:
        text = tidy(caption).strip(' \t#%!/@,;|"')
        for clause in re.split(r"[,;|\t]| and |(?<=[)\]])\s+(?=\w)", text):
            about = {name for name, words in SUBJECTS.items() if re.search(words, clause, re.IGNORECASE)}
            if not about or quantity in about:
                for stated in _in_clause(clause.strip(), caption.strip(" \t,;|"), quantity):
                    found.setdefault((stated.unit, stated.factor, stated.unknown), stated)
    return list(found.values())


def _in_clause(clause: str, caption: str, quantity: str | None) -> Iterator[Stated]:
    if scale := SCALE.fullmatch(clause):
        yield Stated(caption, factor=float(scale[1]) or 1.0, guessed=True)
    elif SPEAKS_OF_FACTOR.search(clause):
        yield Stated(caption, unknown="a factor")
    places = [clause, *BRACKETS.findall(clause)]
    energies = quantity == "energy" and re.search(SUBJECTS["energy"], clause, re.I)
    for match in BEFORE_UNIT.finditer(clause):
        words = clause[match.end() :].strip('" ').split()
        starts = [" ".join(words[:count]).rstrip(':"') for count in (4, 3, 2, 1)]
        # "in a protein" states no unit.
        places += [start for start in starts if _read(caption, start, quantity) and (start[1:] or not words[1:])][:1]
        if energies and words and len(words[0]) > 2 and FOREIGN.fullmatch(words[0]):
            yield Stated(caption, unknown=words[0], foreign=True)
    # A bare unit ends a title, as in "Hamiltonian eV", unless it follows a number, as in "excited at 800 nm".
    if tail := re.search(r"[^\W\d][\s_:]+(\S{2,})$", clause):
        places += [tail[1]] * (not re.search(r"\bfrom\b", clause))
    for place in places:
        # "(100 cm-1)" in a title is more likely some width than a factor.
        width = re.match(rf"({ROUND})\b", place) and not re.match(POWER, place) and "units of" not in clause
        if not width and (stated := _read(caption, place, quantity)):
            yield stated


def tidy(text: str) -> str:
    """With powers written plainly, and without a concentration such as 1e-5 M, which looks like a factor."""
    text = re.sub(r"(?<=10)(?=[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺])", "^", text).translate(SUPERSCRIPTS).replace("$", "")
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*|\\\+)?(?:[({]-1[)}]|-1)", "-1", text)
    text = re.sub(r"10 ?(?:\^|\*\*|\\\+) ?[({]([-+]?\d+)[)}]", r"10^\1", text).replace("\\times", "×")
    return CONCENTRATION.sub("", text)


def _first(label: str, places: Sequence[str], quantity: str | None, bracketed: bool = True) -> Stated:
    """Unit and factor may stand in two pairs of brackets. Outside them, "site 100" and "Chl a" state nothing."""
    found = [stated for place in places if (stated := _read(label, place, quantity))]
    if not bracketed:
        divided = re.search(rf"^[×x]? ?({POWER})$|/ ?[×x]? ?({POWER})($| )", tidy(label))
        return next((stated for stated in found if stated.unit or divided), Stated(label))
    scaled = next((stated for stated in found if stated.factor != 1), Stated(label))
    unit = next((stated.unit for stated in found if stated.unit), None)
    return Stated(label, unit, scaled.factor, scaled.guessed)


def _read(label: str, place: str, quantity: str | None) -> Stated:
    """A factor, a unit, or the one followed by the other, and nothing more."""
    place = re.sub(r"^(in )?(units of )?", "", place.strip())
    match = FACTOR.match(place)
    rest = place[match.end() :].strip(" ×*·") if match else place
    unit = unit_name(rest, units_of(quantity)) if rest else None
    if unit == "angstrom" and quantity == "energy" and "wavel" not in label.lower():
        unit = None
    if rest and unit is None and not (quantity == "ordinate" and ORDINATES.fullmatch(rest)):
        return Stated(label)
    if not match or (match["round"] and not match["times"] and not rest):
        return Stated(label, unit)
    return Stated(label, unit, _value(match), guessed=bool(match["times"]) and not rest)


def _value(match: re.Match[str]) -> float:
    return float(match["round"] or f"1e{next(power for power in match.groups()[1:4] if power)}")


def _scaled_name(name: str) -> float | None:
    """The factor in "S × 1000" or "10^3 S", by which the quantity was multiplied to give the numbers."""
    for match in FACTOR.finditer(name):
        before, after = name[: match.start()], name[match.end() :].strip()
        ends = match["times"] and before.strip() and not after and (match["times"][0] not in "xX" or before[-1] == " ")
        begins = not before and after and (after[0] in "×*·" or not match["round"]) and not is_unit(after)
        if ends or begins:
            return _value(match)
    return None

"""Parse the units and factors in headings and titles, as in "E (meV)", "ν / 10³ cm⁻¹" and "# dipoles in debye".

Every job imports this module, so its regular expressions are compiled only when they are used.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hpc_hops.errors import InputError
from hpc_hops.model.units import ANGSTROMS, DEBYES, MAGNETON, NANOMETRES, WAVENUMBERS, unit_name
from hpc_hops.wording import shown

# The size of each unit, in cm⁻¹, Å or D. Files use more units than a job can be written in.
UNIT_SIZES: dict[str, dict[str, float]] = {
    "energy": WAVENUMBERS
    | {"kK": 1e3, "GHz": WAVENUMBERS["THz"] / 1e3, "rydberg": WAVENUMBERS["hartree"] / 2}
    | {"kJ/mol": 83.59347229, "kcal/mol": 349.7550881, "rad/ps": 5.308837459, "rad/fs": 5308.837459},
    "length": ANGSTROMS | {"pm": 0.01},
    "dipole": DEBYES | {"e angstrom": DEBYES["au"] / ANGSTROMS["bohr"], "e nm": 10 * DEBYES["au"] / ANGSTROMS["bohr"]},
    "magnetism": {MAGNETON: 1.0},  # Programs differ by a factor of 2 in what they call its atomic unit.
}
# These words tell which quantity a title is about. The "ordinate" is the measured value of a spectrum.
SUBJECTS = {
    "energy": r"(?i)energ|hamilton|coupl|freq|wave|mode|omega|width|fwhm|damping|reorg|spectral",
    "length": r"(?i)positi|coord|cent[re]|distan|geometr",
    "dipole": r"(?i)dipol|moment",
    "magnetism": r"(?i)magneti",
    "ordinate": r"(?i)intensi|absorb|transmi|signal",
}
WAVELENGTH = r"wave ?lengths?|lambda|λ|\bwl\b|wellenl\w*|longueur|(longitud de |lunghezza d.)onda|длина волны|波[长長]"
# These units have no conversion here, or more than one: an inverse time may or may not include a factor 2π.
UNCONVERTIBLE = (
    r"(?i)(1/)?[afpnu]?s(ec)?(-1)?|rad/s|[km]?hz|k|kelvin|k?j|kcal|erg|k?ev/\w+|[cm]?m|esu.*|c[ ·*]m|statc.*"
)
ORDINATE_UNITS = (
    r"(?i)a\.? ?u\.?|arb\.?( ?u(nits?|\.)?)?|m?abs\.?|m?od|%[tr]?|m?deg|counts|cps|.*(m|mol)-1.*cm-1|l/.*mol.*"
)
# These stand in brackets as a unit does, but are remarks, as in "E (77 K)" and "E (calc.)".
NOT_A_UNIT = r"(?i).*\d ?K|(exp|calc|theo|norm)\w*\.?|fit\w*|q[xy]|vertical|0-0|zpl|-|1|[a-z]"
POWER_OF_TEN = r"10 ?(?:\^|\*\*) ?[({]?([-+]?\d{1,2})[)}]?|10(-\d{1,2})|1(?:\.0*)?[eE]([-+]?\d{1,2})"
ROUND_NUMBER = r"10{1,9}|0\.0{0,9}1"
FACTOR = rf"(?i)(?P<times>[×x*·] ?)?(?:{POWER_OF_TEN}|(?P<round>{ROUND_NUMBER}))(?![\d.])"
MENTIONS_FACTOR = rf"(?i)(?:[×*]|\bx) ?(?:{POWER_OF_TEN}|{ROUND_NUMBER})(?![\d.])|10 ?\^|(?:multipl|divid|scal)\w* by"
SCALE_FACTOR = r"(?i)(?:scal(?:e|ing)(?: factor)?|factor|multiply by) ?[:=]? ?(\d*\.?\d+(?:e[-+]?\d\d?)?)"
BEFORE_UNIT = r"(?i)\b(?:in|into|to)\s+(?:units of\s+)?|\bunits?\b\w*\s*(?:[:=]|are|is|of)?\s*|\s/\s*"
IN_BRACKETS = r"[(\[]([^()\[\]]*)[)\]]"
CONCENTRATION = r"\d[-+\d.,eE^×x*]* ?([mµμunp]?M|[mµμu]?mol/[lL])(?![A-Za-z]|-1|[ ./·*]*cm)"
SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺−–", "0123456789-+--")


class StatedUnit(NamedTuple):
    """What a heading or a title says: the numbers, multiplied by `factor`, are in `unit`."""

    text: str
    unit: str | None = None
    factor: float = 1.0
    ambiguous: bool = False  # The factor could also be meant as a divisor, as in "E (×10³)".
    unknown: str = ""  # Text that stands in the place of a unit, but is no unit of this quantity.
    unconvertible: bool = False  # That text certainly is a unit.

    def __bool__(self) -> bool:
        return bool(self.unit or self.factor != 1 or self.unknown)

    def ambiguous_factor_error(self, source: str) -> InputError:
        return InputError(
            f"{source}: {shown(self.text)} could mean that the numbers are to be multiplied by {self.factor:g}, or "
            "divided by it. Say by what to multiply them with `factor`."
        )


def units_of(quantity: str | None) -> list[str]:
    """Return the units that a file may use for a quantity. An energy may also be given as a wavelength."""
    return [*UNIT_SIZES.get(quantity or "", ()), *(NANOMETRES if quantity == "energy" else ())]


def is_unit(word: str) -> bool:
    """Tell whether a cell is nothing but a unit of any quantity, perhaps with a factor."""
    text = plain_powers(word).strip("()[] ")
    if factor := re.match(FACTOR, text):
        text = text[factor.end() :].strip()
    if not text or "wavenumber" in text.lower():
        return False
    known = [name for quantity in UNIT_SIZES for name in units_of(quantity)]
    return bool(unit_name(text, known) or re.fullmatch(ORDINATE_UNITS, text))


def names_an_axis(label: str) -> bool:
    """Tell whether a label starts with a word for wavelength, energy or frequency."""
    return bool(re.match(rf"(?i)\W*({WAVELENGTH}|wave ?number|(photon )?energy|frequency|wellenzahl)", label))


def plain_powers(text: str) -> str:
    """Write powers as in "10^3 cm-1", and remove a concentration such as 1e-5 M, which looks like a factor."""
    text = re.sub(r"(?<=10)(?=[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺])", "^", text).translate(SUPERSCRIPTS).replace("$", "")
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*|\\\+)?(?:[({]-1[)}]|-1)", "-1", text)
    text = re.sub(r"10 ?(?:\^|\*\*|\\\+) ?[({]([-+]?\d+)[)}]", r"10^\1", text).replace("\\times", "×")
    return re.sub(CONCENTRATION, "", text)


def unit_in_heading(label: str, quantity: str | None) -> StatedUnit:
    """Parse the label of a column. `quantity` is a key of UNIT_SIZES, "ordinate", or None for pure numbers."""
    text = plain_powers(label)
    brackets = re.findall(IN_BRACKETS, text)[::-1]
    stated = _in_brackets(label, brackets, quantity) or _at_end(label, text, quantity)
    if stated.factor == 1 and (multiplier := _multiplier_of_name(re.split(r"[(\[]", text)[0].strip())):
        return StatedUnit(label, stated.unit, 1 / multiplier, ambiguous=True)
    if stated or quantity in (None, "ordinate"):
        return stated
    for other in (*brackets, *re.findall(r"(?: / ?| in )(.+)", text)):
        if re.fullmatch(UNCONVERTIBLE, other.strip()):
            return StatedUnit(label, unknown=other, unconvertible=True)
        if other.strip() and not re.fullmatch(NOT_A_UNIT, other.strip()):
            return StatedUnit(label, unknown=other)
    return stated


def _in_brackets(label: str, brackets: Sequence[str], quantity: str | None) -> StatedUnit:
    """The unit and the factor may each have their own pair of brackets."""
    found = [_parse(label, phrase, quantity) for phrase in brackets]
    with_factor = next((stated for stated in found if stated.factor != 1), StatedUnit(label))
    return with_factor._replace(unit=next((stated.unit for stated in found if stated.unit), None))


def _at_end(label: str, text: str, quantity: str | None) -> StatedUnit:
    """Parse a label such as "energy_eV" or "E / 10^3". A bare number, as in "site 100", is no factor."""
    tails = [text[match.end() :] for match in re.finditer(r"[\s_,:][\s_/,:]*|(?<!\b1)/ *", text)]
    is_divided = re.search(rf"^[×x]? ?({POWER_OF_TEN})$|/ ?[×x]? ?({POWER_OF_TEN})($| )", text)
    found = (_parse(label, phrase, quantity) for phrase in (text, *tails))
    return next((stated for stated in found if stated.unit or (stated and is_divided)), StatedUnit(label))


def _multiplier_of_name(name: str) -> float | None:
    """Return the factor in "S × 1000" or "10^3 S", by which the quantity was multiplied to give the numbers."""
    for match in re.finditer(FACTOR, name):
        before, after, times = name[: match.start()], name[match.end() :].strip(), match["times"]
        follows_name = times and before.strip() and not after and (times[0] not in "xX" or before.endswith(" "))
        precedes_name = not before and after and (after[0] in "×*·" or not match["round"]) and not is_unit(after)
        if follows_name or precedes_name:
            return _factor_value(match)
    return None


def units_in_captions(captions: Sequence[str], quantity: str | None) -> list[StatedUnit]:
    """Return the different statements that titles and comments make about the unit of this quantity."""
    found: dict[tuple[str | None, float, str], StatedUnit] = {}
    for caption in captions:
        text = plain_powers(caption).strip(' \t#%!/@,;|"')
        for clause in re.split(r"[,;|\t]| and |(?<=[)\]])\s+(?=\w)", text):
            subjects = {name for name, words in SUBJECTS.items() if re.search(words, clause)}
            if not subjects or quantity in subjects:
                for stated in _in_clause(clause.strip(), caption.strip(" \t,;|"), quantity):
                    found.setdefault((stated.unit, stated.factor, stated.unknown), stated)
    return list(found.values())


def _in_clause(clause: str, caption: str, quantity: str | None) -> Iterator[StatedUnit]:
    if scale := re.fullmatch(SCALE_FACTOR, clause):
        yield StatedUnit(caption, factor=float(scale[1]) or 1.0, ambiguous=True)
    elif re.search(MENTIONS_FACTOR, clause):
        yield StatedUnit(caption, unknown="a factor")
    phrases = [clause, *re.findall(IN_BRACKETS, clause)]
    is_about_energy = quantity == "energy" and re.search(SUBJECTS["energy"], clause)
    for match in re.finditer(BEFORE_UNIT, clause):
        words = clause[match.end() :].strip('" ').split()
        for count in (4, 3, 2, 1):
            phrase = " ".join(words[:count]).rstrip(':"')
            is_article = len(phrase) <= 1 and len(words) > 1  # "in a protein" does not mean ångström.
            if not is_article and _parse(caption, phrase, quantity):
                phrases.append(phrase)
                break
        if is_about_energy and words and len(words[0]) > 2 and re.fullmatch(UNCONVERTIBLE, words[0]):
            yield StatedUnit(caption, unknown=words[0], unconvertible=True)
    # A bare unit ends a title, as in "Hamiltonian eV", unless it follows a number, as in "excited at 800 nm".
    last_word = re.search(r"[^\W\d][\s_:]+(\S{2,})$", clause)
    if last_word and not re.search(r"\bfrom\b", clause):
        phrases.append(last_word[1])
    for phrase in phrases:
        # "(100 cm-1)" in a title is more likely some width than a factor.
        is_value = re.match(rf"({ROUND_NUMBER})\b", phrase) and not re.match(POWER_OF_TEN, phrase)
        if (not is_value or "units of" in clause) and (stated := _parse(caption, phrase, quantity)):
            yield stated


def _parse(text: str, phrase: str, quantity: str | None) -> StatedUnit:
    """Parse a phrase of the text that is a factor, a unit, or a factor and a unit. Any other phrase states nothing."""
    phrase = re.sub(r"^(in )?(units of )?", "", phrase.strip())
    factor = re.match(FACTOR, phrase)
    rest = phrase[factor.end() :].strip(" ×*·") if factor else phrase
    unit = unit_name(rest, units_of(quantity)) if rest else None
    if unit == "angstrom" and quantity == "energy" and "wavel" not in text.lower():
        unit = None  # The "a" in "Chl a" is no wavelength.
    if rest and unit is None and not (quantity == "ordinate" and re.fullmatch(ORDINATE_UNITS, rest)):
        return StatedUnit(text)
    if not factor or (factor["round"] and not factor["times"] and not rest):
        return StatedUnit(text, unit)
    return StatedUnit(text, unit, _factor_value(factor), ambiguous=bool(factor["times"]) and not rest)


def _factor_value(match: re.Match[str]) -> float:
    return float(match["round"] or f"1e{match[2] or match[3] or match[4]}")

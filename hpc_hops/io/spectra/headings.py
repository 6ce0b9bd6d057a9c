"""Work out which quantity a measured column holds, from its heading or else from the text around the table.

The known names and units are taken out of a heading one by one, and must agree with each other. What is left is the
name of the sample, unless a word, a unit or an operator in it alters the quantity. Then the heading is not understood.
"""

from __future__ import annotations

import itertools
import math
import operator
import re
import unicodedata
from collections.abc import Sequence
from functools import reduce

from hpc_hops.io.spectra import vocabulary
from hpc_hops.io.spectra.vocabulary import ANY_SIGNAL, LETTER, PERCENT, Meaning, T, Trait
from hpc_hops.io.tables.stated_units import (
    POWER_OF_TEN,
    ROUND_NUMBER,
    WAVELENGTH,
    names_an_axis,
    plain_powers,
    unit_in_heading,
)
from hpc_hops.model.quantities import LINESHAPE, PER_ENERGY, PER_NM, QUANTITIES
from hpc_hops.model.signals import shown_signals
from hpc_hops.model.units import ANGSTROMS, DEBYES, WAVENUMBERS, Units
from hpc_hops.wording import shown

TITLE_LINES = 10  # Titles stand within this many lines. Further down come the many settings of an instrument.
SHORT_TITLE = 8  # A title of at most this many characters is no sentence, so it is read as a heading is.
MIXTURE = "a mixture of quantities"
# A line of an instrument's header that says what was measured, such as "Y Mode: %T".
QUANTITY_RECORD = (
    r"(?i)((unit )?y ?-?(units?|mode|a(xis|chse))? *(label|title|unit)?|ordinate( mode)?|vertical axis|quantity|signal"
    r'|units?|((photometric|measur\w+|data|scan) )?(mode|type))"?(\s*[:=,;\t]|\s\s|\s")[\s:=,;"]*(?P<value>.+)'
)
# A setting or a remark, such as "measured in transmission", may speak of something else than the values.
REMARK = r"(?i)[:=,;|\t]|\s\s|\b(in|from|by|to) transmi|transmission (?!spec|of|\W)|converted from"
# A line that names the axis and has the symbol T or R is a heading that does not fit the columns.
MISFIT_HEADING = rf"(?=.*(?i:{WAVELENGTH}|wave ?number|energy))(.*[\s,;])?[TR](?! ?[=:\d])([\s,;(]|$)"


def meaning_of(text: str, is_title: bool = False) -> Meaning:
    """Interpret one heading or title."""
    if exported := _meaning_in_export(text):
        return exported
    plain = _plain(text) if is_title else _spell_out_symbol(_plain(text))
    for name, words in vocabulary.OTHER_QUANTITIES.items():
        if re.search(_whole_word(words), plain):
            return Meaning(traits=Trait.TRANSFORMED, problem=f"{name}, which is not computed here")
    terms, rest = _extract_terms(plain, is_title)
    meaning = _combine(terms)
    signs = () if is_title and len(text) > SHORT_TITLE else vocabulary.ALTERING_SIGNS
    formula = re.search(vocabulary.ALTERING_FORMULA, rest)
    altering = formula or re.search("|".join((vocabulary.ALTERING_WORDS, *signs)), rest.replace("¤", " "))
    if not altering:
        return meaning
    problem = f"not understood because of {shown(re.sub('[§¤]', '', altering[0]).strip())}"
    return Meaning(traits=meaning.traits | Trait.TRANSFORMED if formula else meaning.traits, problem=problem)


def _meaning_in_export(label: str) -> Meaning | None:
    """Recognise the headings that `export` gives any signal. The name and the status of a result may follow them."""
    heading = re.fullmatch(r"(\w+) \(([^()]+)\)( (at|of) .*| \((not converged|approximate)\))?", label)
    if not heading:
        return None
    for name, signal in shown_signals().items():
        meaning = Meaning((name,), molar=False if signal.emits else None, traits=Trait.HAS_NAME | Trait.HAS_UNIT)
        systems = itertools.starmap(Units, itertools.product([*WAVENUMBERS, "natural"], ANGSTROMS, DEBYES))
        if heading[1] == name and heading[2] in map(signal.unit, systems):
            return meaning._replace(quantity=LINESHAPE)
        if heading.group(1, 2) == (signal.molar_name, "M-1 cm-1") and not signal.emits:
            return meaning._replace(molar=True)
        for quantity, per, unit in ((PER_NM, "nm", "s-1 / nm"), (PER_ENERGY, "energy", "s-1 / cm-1")):
            if heading.group(1, 2) == (f"{signal.molar_name}_per_{per}", unit):
                return meaning._replace(quantity=quantity)
    return None


def meaning_with_captions(label: str, captions: Sequence[str]) -> tuple[Meaning, str]:
    """Return what a column holds, and the text that says so. The captions count for what the heading leaves open."""
    own = meaning_of(label)
    if own.problem:
        return own, label
    lines = [re.sub(r'(?i)^[\s#!/@"]+(title\W+)?|^%\s|[\s,;|"]+$', "", caption) for caption in captions]
    records = {line: record["value"] for line in lines if (record := re.match(QUANTITY_RECORD, line))}
    by_line = {line: meaning_of(_spell_out_symbol(value), is_title=True) for line, value in records.items()}
    signal_is_recorded = any(meaning.signals != ANY_SIGNAL for meaning in by_line.values())
    for number, line in enumerate(lines):
        if line not in by_line:
            by_line[line] = _meaning_of_caption(line, number < TITLE_LINES, signal_is_recorded)
    relevant = {line: each for line, each in by_line.items() if each != Meaning() and _adds_to(own, line, each)}
    combined = _combine([own, *relevant.values()])
    decisive = [line for line, each in relevant.items() if each.problem or Trait.TRANSFORMED in each.traits]
    if combined.problem and not decisive:
        return own, label  # The text may speak of several signals, as in "absorption and emission of a dimer".
    return combined, [*decisive, *relevant, label][0]


def _meaning_of_caption(line: str, near_top: bool, signal_is_recorded: bool) -> Meaning:
    """Interpret a line around the table. One that says nothing reliable about the values gives an empty Meaning."""
    meaning = meaning_of(line, is_title=True)
    is_misfit = bool(re.match(MISFIT_HEADING, line))
    transforms = Trait.TRANSFORMED in meaning.traits or is_misfit
    names_quantity = Trait.HAS_NAME in meaning.traits or re.search(r"(?i)\bmod\b|radiance", line)
    if not (transforms or (near_top and names_quantity)):
        return Meaning()
    if re.search(REMARK, line):
        if (transforms or meaning.size != 1) and near_top and not signal_is_recorded:
            return meaning._replace(problem="a remark that may be about the values")
        return Meaning()
    if is_misfit or (meaning.molar and unit_in_heading(line, "ordinate").factor != 1):
        return meaning._replace(problem="not understood")
    return Meaning() if meaning.problem == MIXTURE and not transforms else meaning


def _adds_to(own: Meaning, line: str, meaning: Meaning) -> bool:
    """Tell whether a caption counts beside the heading. A heading that names its quantity can only be given a unit."""
    if Trait.HAS_NAME not in own.traits:
        return True
    if re.search(_whole_word(f"{vocabulary.DERIVATIVE}|{vocabulary.MAGNETIC}"), _plain(line)):
        return True  # Instruments keep the heading "Abs" above a derivative, and "CD" above MCD.
    # Millidegrees are surely those of an ellipticity, but degrees may be those of an angle or a temperature.
    gives_unit = meaning.size == 1 if meaning.quantity == "mdeg" else meaning.size != 1 or Trait.POWER in meaning.traits
    agrees = not _combine([own, meaning._replace(problem="")]).problem
    return gives_unit and Trait.HAS_UNIT not in own.traits and agrees


def is_axis(label: str) -> bool:
    """Tell whether a label is that of an axis. "Abs at 800 nm" and "absorption (D^2 / cm-1)" only mention its unit."""
    if _meaning_in_export(label):
        return False
    if names_an_axis(label):
        return True
    if not unit_in_heading(label, "energy").unit or re.search(r"(?i)\d\s*[a-z]|per\b|\^2", label.replace("-1", "")):
        return False
    axis_words = _whole_word(r"emission|excitation|fluorescence|em|nm|cm-1|m?ev|thz")
    terms, _ = _extract_terms(re.sub(axis_words, "", _spell_out_symbol(_plain(label))))
    return not terms


def _extract_terms(text: str, is_title: bool = False) -> tuple[list[Meaning], str]:
    """Return the meanings of the names and units in a plain text, and the text with § and ¤ in their places."""
    found = []

    def extract(pattern: str, meaning: Meaning, trait: Trait, placeholder: str) -> None:
        nonlocal text
        text, count = re.subn(pattern, placeholder, text)
        if QUANTITIES[meaning.quantity or LINESHAPE].conversion and meaning.size == 1:
            trait |= Trait.TRANSFORMED
        if count:
            found.append(meaning._replace(traits=meaning.traits | trait))

    for words, meaning in vocabulary.NAMES.items():
        extract(_whole_word(words), meaning, Trait.HAS_NAME, "§")
    for words, meaning in vocabulary.UNITS.items():
        if not (is_title and meaning.quantity in (PER_NM, PER_ENERGY)):  # In a title, "nm" is the unit of the axis.
            extract("(?:/ ?)?" + _whole_word(words), meaning, Trait.HAS_UNIT, "¤")  # This slash is no division.
    return found, text


def _combine(terms: Sequence[Meaning]) -> Meaning:
    """Return what all these terms say together, or a problem if they contradict each other."""
    choices = [term.signals for term in terms if term.signals != ANY_SIGNAL] or [ANY_SIGNAL]
    signals = tuple(signal for signal in choices[0] if all(signal in choice for choice in choices))
    quantities = {term.quantity for term in terms if term.quantity}
    sizes = {term.size for term in terms if term.size != 1 or (term.molar and Trait.HAS_UNIT in term.traits)}
    traits = reduce(operator.or_, (term.traits for term in terms), Trait.NONE)
    problem = next((term.problem for term in terms if term.problem), "")
    if problem or not signals or len(quantities) > 1 or len(sizes) > 1:
        return Meaning(traits=traits, problem=problem or MIXTURE)
    said_molar = [term.molar for term in terms if term.molar is not None]
    molar = (any(said_molar) and Trait.ARBITRARY not in traits) if said_molar else None
    return Meaning(signals, next(iter(quantities), None), molar, math.prod(sizes), traits)


def separate_words(text: str) -> str:
    """Put spaces where words were run together, as in "SampleTransmittance" and "CDmdeg", but not in "meV"."""
    return re.sub(r"(?<=[a-z]{2})(?<![mk]e)(?=[A-Z])|(?<=\w)(?=mdeg)|(?<=ε)(?=mM)", " ", text)


def _plain(label: str) -> str:
    """Bring a text into the spelling of the vocabulary, without its factor and the conditions of the measurement."""
    text = plain_powers(re.sub(r"(?<![0⁻])([²³])", r"^\1", label))
    if unit_in_heading(label, "ordinate").factor != 1:
        text = re.sub(rf"(/ ?|[×x*·] ?|(?<![\w.-]))({POWER_OF_TEN}|{ROUND_NUMBER})(?![\d.])( ?[×*·])?", " ", text)
    text = unicodedata.normalize("NFKC", separate_words(text).replace("º", "°")).replace("∆", "δ").lower()
    text = re.sub(r"\\(math\w+|text\w*|rm|var)|[{}]", "", text)  # This is LaTeX's markup.
    text = text.translate(str.maketrans('_\\"·×⋅∂', "   ***d"))
    text = re.sub(r"\[(?!θ\]|theta\])([^]]*)\]", r"(\1)", text)  # Only in [θ] do square brackets mean something.
    text = re.sub(r"(?<=[må])\^(?=-?\d)", "", text)
    text = re.sub(r"\bт\b", "t", text)  # The first of these is Cyrillic.
    text = re.sub(vocabulary.CONDITION, " ", text)
    text = re.sub(_whole_word(rf"{PERCENT} ?{T}|{T}[ ,(/]*(in )?{PERCENT}"), " transmittance % ", text)
    text = re.sub(r"^trans(\.|->)", "transmittance", text)
    return re.sub(r"\s+", " ", text).strip(" .,")


def _spell_out_symbol(text: str) -> str:
    symbol = re.match(r"(?i)[atrg](?=\.?\s*([(\[/'′²^*]|in %|$))", text)
    return vocabulary.SYMBOLS[symbol[0].lower()] + text[1:] if symbol else text


def _whole_word(words: str) -> str:
    """A term must not stand inside a word, but may end in the number of a sample. Signs need no space around them."""
    return rf"(?:(?<!{LETTER})|(?!{LETTER}|\d))(?:{words})(?:(?<!{LETTER}|\d)|(?!\d*{LETTER}))"

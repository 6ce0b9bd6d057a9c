"""What the heading of a measured column, or else the text around it, says that the column holds.

The known TERMS are taken out of a heading one by one, and must agree with each other. What is left is the name of the
sample, unless it has a word, a unit or an operator that changes the quantity. Then the heading is not understood.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from hpc_hops.files.quantities import ABSORBANCE, ABSORBED, EMITTED, LINESHAPE, PER_ENERGY, PER_NM, QUANTITIES, RATIOS
from hpc_hops.files.stated import POWER, ROUND, in_heading, tidy
from hpc_hops.files.table import PERCENTAGES
from hpc_hops.model.wording import shown

ANY, ABSORPTION = QUANTITIES[LINESHAPE].signals, ABSORBED[:1]


@dataclass(frozen=True)
class Meaning:
    """The signals that a column can be, its quantity, and whether it is in M⁻¹ cm⁻¹ once it is multiplied by `size`.

    `marks` are "percent", "fraction", "arbitrary", "power", and "emission" for words that only hint at that.
    `problem` says why the text is not understood.
    """

    signals: tuple[str, ...] = ANY
    quantity: str | None = None
    molar: bool | None = None
    size: float = 1.0
    marks: frozenset[str] = frozenset()
    problem: str = ""


def _marked(*marks: str, signals: tuple[str, ...] = ANY) -> Meaning:
    return Meaning(signals, molar=False, marks=frozenset(marks))


def _per_cm(amount: str) -> str:
    litre, times = r"((l|dm3|1) ?)?", "[ .*/]*"
    inverse = rf"{amount}-1{times}{litre}cm-1|cm-1{times}{litre}{amount}-1|cm-1 ?/ ?{amount}"
    return rf"{litre}{times}({inverse}|/ ?\(?({amount}{times}cm|cm{times}{amount}))"


A, T, LOG = r"(a|abs|absorbance|od)", r"(t|trans|transmi\w+)", r"(log|lg|logarithm) ?(10)?( of)?[ (]*"
EPSILON = r"(ε|eps|epsilon|(molar )?(absorptivity|extinction coeff\w*)|molar (absor\w+|extinction)( coeff\w*)?)"
DELTA, FLUX = r"(δ|delta) ?", r"([ /*(]+(per )?((s|sec|sr)(-1)?|[cm]?m-?2)\b)*"
MOLAR_PER_CM2 = 6.02214076e23 / (1000 * math.log(10))  # The ε of a cross section of 1 cm².
RADIANT = _marked("power", signals=EMITTED)
# Regular expressions for whole words of a heading in lower case. Their order counts: "log ε" is taken out before "ε".
NAMES = {
    rf"g[ -]?(abs|cd)|{DELTA}({EPSILON}|{A}) ?/ ?({EPSILON}|{A})": Meaning(RATIOS[:1], "g-factor"),
    rf"g[ -]?(lum|em|pl|cpl)|{DELTA}i ?/ ?i": Meaning(RATIOS[1:], "g-factor"),
    r"g[ -]?(fa[ck]tor|value)|(dis+ymmetry|anisotropy) factor|dis+ymmetry": Meaning(RATIOS, "g-factor"),
    rf"- ?{LOG}({T}|i ?/ ?i0)\)?|{LOG}(1 ?/ ?{T}|i0 ?/ ?i)\)?": Meaning(ABSORPTION, ABSORBANCE, False),
    rf"{LOG}({EPSILON}|e|extinction)\)?": Meaning(ABSORPTION, "log-epsilon"),
    rf"{LOG}{A}\)?": Meaning(ABSORPTION, "log-absorbance"),
    rf"100 ?%? ?- ?{T}": Meaning(ABSORPTION, "absorptance", marks=frozenset({"percent"})),
    rf"1 ?- ?{T}|absorptance": Meaning(ABSORPTION, "absorptance"),
    r"transmi(t+an\w+|ssi\w+)|transm|^trans(?![ -]?\w)|透[过過]率|пропускание": Meaning(ABSORPTION, "transmittance"),
    r"\[(θ|theta)\]|mol(ar|\.) ?ellip\w*": Meaning(("cd",), "molar-ellipticity"),
    r"mol(ar|\.) ?cd": Meaning(("cd",), molar=True),
    r"(fluorescence[ -]detected )?((e|fd)?cd|circular ?dichroism)": Meaning(("cd",)),
    r"ellipticity|θ|theta|mre": Meaning(("cd", "cpl"), molar=False),
    r"ld|linear ?dichroism": Meaning(("ld",)),
    r"dispersion(?= *(\(|of |$))": Meaning(("dispersion",)),
    rf"cpl|circularly polari[sz]ed \w+|{DELTA}(i|counts)": Meaning(("cpl",)),
    rf"{DELTA}{EPSILON}": Meaning(("cd", "ld"), molar=True),
    rf"({DELTA}|d){A}": Meaning(("cd", "ld"), molar=False),
    rf"{EPSILON}|abs e": Meaning(ABSORPTION, ABSORBANCE, True),
    r"(abs|absorban\w+|extinktion)( ?/ ?od)?|o\.?d|optical density|吸光度": Meaning(ABSORPTION, ABSORBANCE, False),
    r"((fluorescence|pl) )?excitation|ple|(absorption )?cross[ -]?section|σ(?= ?[(/])": Meaning(ABSORPTION),
    r"absorption coefficient([ (/]*(cm-1|1/cm))?|absorption|extinction": Meaning(ABSORPTION),
    r"fluorescence|fluoreszenz|fluor?|(photo)?luminescence|emission|pl": Meaning(EMITTED[:1], molar=False),
}
UNITS = {
    r"(\w+ )?\w+\^2 / [\w-]+(?=\))|line ?shape": Meaning(quantity=LINESHAPE),  # The first is how `export` writes it.
    r"deg\w*[ .*]*cm2[ .*]*(/ ?dmol|dmol-1)": Meaning(("cd",), "molar-ellipticity"),
    r"mdeg|milli ?deg\w*|m°": Meaning(("cd", "cpl"), "mdeg"),
    r"deg|degrees?|°(?! ?c)": Meaning(("cd", "cpl"), "mdeg", size=1e3),
    r"mod|mabs|mau": Meaning(ABSORBED, ABSORBANCE, False, 1e-3),
    **{
        words: Meaning(ABSORBED, molar=True, size=size)
        for words, size in {
            _per_cm("(m|mol)") + r"|cm2[ .*]*(/ ?mmol|mmol-1)": 1.0,
            _per_cm("(mm|mmol)"): 1e3,
            _per_cm("[μu](m|mol)"): 1e6,
            r"m2[ .*]*(/ ?mol|mol-1)": 10.0,
            r"cm2[ .*]*(/ ?mol|mol-1)": 1e-3,
            r"(?<=[(/])\s?cm2( ?/ ?molecule)?(?=\)|$)(?<!w/cm2)": MOLAR_PER_CM2,
            r"å2": 1e-16 * MOLAR_PER_CM2,
        }.items()
    },
    rf"photon (irradiance|flux)|[μu]mol(?=[ /]+m-?2){FLUX}": _marked(signals=EMITTED),
    r"(ir)?radiance|(^|spectral |radiant )power|radiant flux": RADIANT,
    rf"([pnμum]w|[pnμum]?watts?|(?<=\()w|([nμum]?j|w|erg)(?=[ /(]+(c?m|nm|s|ev))){FLUX}": RADIANT,
    rf"s1c? ?/ ?r1c?|(intensity|int|counts?|cps|photons|microamps|s-1|ems?){FLUX}": _marked("emission"),
    r"per wavelength|(per )?nm(-1)?": Meaning(EMITTED, PER_NM),
    r"per (energy|wavenumber)|(per )?(cm-1|m?ev(-1)?)": Meaning(EMITTED, PER_ENERGY),
    r"a\.? ?u|arb\w*\.?( ?u\w*)?|norm\w*|rel(ative)?|(?<=/) ?\w{0,3} ?max": _marked("arbitrary"),
    PERCENTAGES: _marked("fraction"),
    r"%|percent|pct": _marked("percent"),
}
TERMS = NAMES | UNITS
SYMBOLS = {"a": "absorbance", "t": "transmittance", "r": "reflectance", "g": "g factor"}
# Quantities that have no conversion, and what a message calls each.
OTHERS = {
    r"refl(e[ckx]\w*)?|% ?r|r ?%|\b1 ?[-/] ?r|反射率|отражен\w*": "a reflectance",
    r"kubelka\w*|k[ -]?m|f ?\(r\)?|k/s|remission": "a Kubelka-Munk function",
    r"mcd|mcpl|mld|magnetic (circular|linear|cd)": "a magnetic dichroism (MCD)",
    r"ord|rotat(ion|ory)|birefringence|^\(?(or|[cl]b|α|φ)\)?(?= ?[(/] ?m?deg|$)": "an optical rotation (ORD)",
    rf"ld ?/ ?({A}|a ?iso|iso)|ld[ ^(]*r(ed|educed)?|reduced (ld|linear)": "the reduced LD",
    r"aniso(tropy)?(?! factor)|(degree of |^)polari[sz]ation": "an anisotropy",
    r"deriv\w*|\d(st|nd) der|d\^?\d ?abs|d\^?\d?\(?\w+\)? ?/ ?d(λ|lambda|[xeνω]|nm|wl)\^?\d?": "a derivative",
    r"raman|scatter\w*|rls|vcd|stark|two[ -]photon|[2t]pa|transient|phosphorescence": "another kind of spectrum",
    r"refractive|dielectric|^[nk]$": "an optical constant",
}
# What changes a quantity if it is left over. A § stands where a name was.
WORDS = (
    r"log\w*|lg|ln|sqrt|squared?|ratio|diff|difference|m?δ\w*|delta|inverse|integra\w+|cumulative|residuals?|errors?|err|"
    r"std\w*|sd|sigma|uncertainty|yield|lifetime|[ie]qe|gain|transmi\w+|dichro\w+|db|lux|ht|hv|"
    r"par|perp|parallel|perpendicular|single beam|oscillator|im"
)
LEFT_OVER = (
    rf"\b({WORDS})(?![^\W\d])",
    r"[(/] ?([cdmnμ]?m|[dmμu]?mol|m?rad|barn|mb|ppm|l|g)(?![\w-])|\b[cdmn]?m(ol)?(-[12]|[23])\b",  # a unit
    r"[*^√′″∥⊥]|§[ )]*['/]|/[ (]*§|(^|\b1|\b100)[ (]*-[ (]*§|§\)? ?[x+] ?\d|\((1e-?\d+|10+) ",  # an operator
    r"\b[^\W\d]\w? ?/ ?\w|\w ?/ ?[^\W\d]\w?\b|^[^§]*(?<![\w(-])[tr](?![\w)-])[^§]*$",  # a symbol, or a ratio of two
    r"\ufffd|\?[?\w ]|\?$",  # A Greek letter was lost in saving.
)
# A condition of the measurement, such as "ex 550", "T = 77 K", "10 %", "v/v" or "pH = 7".
CONDITION = re.compile(
    r"\b(exc?|excit\w+|em|λ ?\w*?)[ .:@=]*(at )?\d{3}(\.\d+)?( ?nm)?|([^\s(]+ ?= ?|(?<![\w^.])(?<![a-z]-))\d[\d.]*"
    r"(e-?\d+)? ?(nm|k|°c?|c|deg\w*|[fpnμum]?[sw]|[μumc]m|cm-1|m?ev|[mμu]?g/m?l|%(?! ?-))(?![\w-])|"
    r"\b[nvw]/[avwo]\b|[^\s(]+ ?= ?[\d.]+(?![\d.]| ?-)"
)
# A line of an instrument's header that says what was measured.
RECORD = re.compile(
    r'((unit )?y ?-?(units?|mode|axis|label)?|ordinate|vertical axis|((photometric|measur\w+|data|scan) )?(mode|type)'
    r'|quantity|units?)"?(\s*[:=,;\t]|\s\s)[\s:=,;"]*(?P<value>.+)',
    re.IGNORECASE,
)
TITLE_LINES, SHORT_TITLE = 10, 8  # A title of no more characters is read as a heading is.
SYMBOL = re.compile(r"[\s,;]([TR]|[AIF]/[AIF]\w*)([\s,;(]|$)")  # In a heading that does not fit the columns.
MIXTURE = "a mixture of quantities"
AXIS = re.compile(r"\W*(wave ?(length|number)|(photon )?energy|frequency|lambda|λ|wl\b|wellen[lz]|longueur)", re.I)


def in_label(label: str, title: bool = False) -> Meaning:
    """In a `title` of some length, signs and units that are left over change nothing."""
    text, found = _plain(label if title else _spelt_out(label)), []
    if other := _other(text):
        return Meaning(problem=f"{other}, which is not computed here")
    for words, meaning in TERMS.items():
        if title and meaning.quantity in (PER_NM, PER_ENERGY):
            continue  # In a title, "nm" is the unit of the axis.
        # A slash before a unit is no division.
        before, stand_in = ("", "§") if words in NAMES else ("(?:/ ?)?", " ")
        text, count = re.subn(_whole(words, before), stand_in, text)
        found += [meaning] * bool(count)
    if left := re.search("|".join(LEFT_OVER[:1] if title and len(label) > SHORT_TITLE else LEFT_OVER), text):
        return Meaning(problem=f"not understood because of {shown(left[0].replace('§', '').strip())}")
    return _joined(found)


def in_file(label: str, captions: Sequence[str]) -> tuple[Meaning, str]:
    """What a column holds, and the text that says so. The captions count if the heading names nothing."""
    own = in_label(label)
    if own.problem or _names_something(_spelt_out(label)):
        return own, label
    lines = [re.sub(r'^[\s#!/@"]+(title\W+)?|^%\s|[\s,;|"]+$', "", caption, flags=re.I) for caption in captions]
    said = {line: in_label(_spelt_out(record["value"]), True) for line in lines if (record := RECORD.match(line))}
    stated = any(meaning.signals != ANY for meaning in said.values())
    for number, line in enumerate(lines):
        if line not in said and (meaning := _in_title(line, number < TITLE_LINES, stated)):
            said[line] = meaning
    said = {line: meaning for line, meaning in said.items() if meaning != Meaning()}
    whole = _joined([own, *said.values()])
    if whole.problem and not any(meaning.problem or _converts(line) for line, meaning in said.items()):
        return own, label  # The text speaks of several signals, as in "absorption and emission of a dimer".
    return whole, next((line for line in said if said[line].problem or _converts(line)), next(iter(said), label))


def _in_title(line: str, early: bool, stated: bool) -> Meaning | None:
    """`stated` says that a line of the header has named the signal. After the `early` lines, settings are many."""
    text, meaning = _plain(line), in_label(line, True)
    changes = bool(_other(text) or _converts(line) or (AXIS.match(line) and SYMBOL.search(line)))
    if not (changes or (early and (_names_something(line) or re.search(r"\bmod\b|radiance", text)))):
        return None
    # A setting or a remark, such as "measured in transmission", may speak of something else than the values.
    if re.search(r"[:=,;|\t]|\s\s|\b(in|from|by|to) transmi|transmission (?!spec|of|\W)", line, re.I):
        return Meaning(problem="a remark that may be about the values") if changes and early and not stated else None
    if (changes and meaning == Meaning()) or (meaning.molar and in_heading(line, "ordinate").factor != 1):
        return Meaning(problem="not understood")
    return None if meaning.problem == MIXTURE and not changes else meaning


def is_axis(label: str) -> bool:
    """A label such as "Abs at 800 nm" or "absorption (D^2 / cm-1)" names a unit, but not an axis."""
    alone = in_heading(label, "energy").unit and not re.search(r"\d\s*[a-z]|per\b|\^2", label.replace("-1", ""), re.I)
    rest = re.sub(_whole(r"emission|excitation|fluorescence|em|nm|cm-1|m?ev"), "", _plain(_spelt_out(label)))
    return bool(AXIS.match(label) or (alone and not any(re.search(_whole(words), rest) for words in TERMS)))


def _joined(terms: Sequence[Meaning]) -> Meaning:
    signals = tuple(signal for signal in ANY if all(signal in term.signals for term in terms))
    quantities, molar = {term.quantity for term in terms} - {None}, {term.molar for term in terms} - {None}
    marks, quantity = frozenset().union(*(term.marks for term in terms)), next(iter(quantities), None)
    if problem := next((term.problem for term in terms if term.problem), ""):
        return Meaning(problem=problem)
    if not signals or len(quantities) > 1:
        return Meaning(problem=MIXTURE)
    is_molar = (any(molar) and "arbitrary" not in marks) if molar else None
    return Meaning(signals, quantity, is_molar, math.prod(term.size for term in terms), marks)


def _plain(label: str) -> str:
    """In lower case, without conditions and stated factors, and with one spelling of brackets, powers and products."""
    text = tidy(re.sub(r"(?<![0⁻])([²³])", r"^\1", label))
    if in_heading(label, "ordinate").factor != 1:
        text = re.sub(rf"(/ ?|[×x*·] ?|(?<![\w.-]))({POWER}|{ROUND})(?![\d.])( ?[×*·])?", " ", text)
    text = unicodedata.normalize("NFKC", text).replace("∆", "δ").lower().replace("é", "e")
    text = re.sub(r"\\(math\w+|text\w*|rm|var)|[{}]", "", text).translate(str.maketrans('_\\"·×⋅', "   ***"))
    text = re.sub(r"(?<=[må])\^(?=-?\d)", "", re.sub(r"\[(?!θ\]|theta\])([^]]*)\]", r"(\1)", text))
    text = re.sub(r"(?<![a-z])(% ?t(?![a-z])|t ?%)", " transmittance % ", CONDITION.sub(" ", text))
    return re.sub(r"\s+", " ", text).strip(" .,")


def _spelt_out(label: str) -> str:
    """A single letter is a symbol only by itself or before a unit. In "sample A" it is a name."""
    return re.sub(r"(?i)^([atrg])(?=\.?\s*([(\[/'′²^*]|in %|$))", lambda found: SYMBOLS[found[1].lower()], label)


def _whole(words: str, before: str = "") -> str:
    """A term may end in the number of a sample, but not stand inside a word. Signs need no space around them."""
    return rf"{before}(?:(?<![^\W\d])|(?=\W))(?:{words})(?:(?<=\W)|(?!\d*[^\W\d]))"


def _other(text: str) -> str:
    return next((name for words, name in OTHERS.items() if re.search(_whole(words), text)), "")


def _names_something(label: str) -> bool:
    text = _plain(label)
    return any(re.search(_whole(words), text) for words in NAMES)


def _converts(label: str) -> bool:
    """Whether it speaks of a quantity that has a conversion. Mere degrees may be those of an angle."""
    text = _plain(label)
    terms = (meaning for words, meaning in TERMS.items() if meaning.size == 1 and re.search(_whole(words), text))
    return any(QUANTITIES[term.quantity].how for term in terms if term.quantity)

"""What the heading of a measured column, or else the text around it, says that the column holds.

The known NAMES and UNITS are taken out of a heading one by one, and must agree with each other. What is left is the
name of the sample, unless a word, a unit or an operator in it changes the quantity. Then the heading is not understood.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hpc_hops.io.tables.stated import POWER, ROUND, in_heading, tidy
from hpc_hops.io.tables.table import PERCENTAGES
from hpc_hops.model.quantities import ABSORBANCE, ABSORBED, EMITTED, LINESHAPE, PER_ENERGY, PER_NM, QUANTITIES, RATIOS
from hpc_hops.wording import shown

ANY, ABSORPTION = QUANTITIES[LINESHAPE].signals, ABSORBED[:1]


@dataclass(frozen=True)
class Meaning:
    """The signals that a column can be, its quantity, and whether it is in M⁻¹ cm⁻¹ once it is multiplied by `size`.

    `marks` are "percent", "fraction", "arbitrary", "power", and "emission" for words that only hint at that. A text is
    also marked if it has a "name" or a "unit", and as "changed" if its values cannot be taken as they stand.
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


LETTER = "[a-zß-ӿ]"  # Latin, Greek and Cyrillic. Other scripts need not part their words.
A, T, LOG = r"(a|abs|absorbance|od)", r"(t|tr|trans|tran?smi\w+)", r"(log|lg|logarithm) ?(10)?( of)?[ (]*"
EPSILON = r"(ε|eps|epsilon|(molar )?(absorptivity|extinction coeff\w*)|molar (absor\w+|extinction)( coeff\w*)?)"
DELTA, FLUX = r"(δ|delta) ?", r"([ /*(]+(per )?((s|sec|sr)(-1)?|[cm]?m-?2)\b)*"
DEGREE, PERCENT = r"(deg(ree)?s?|grad|град|°(?! ?c))", r"(%|per ?cent|pct|prozent)"
WAVELENGTH = r"wave ?lengths?|lambda|λ|\bwl\b|wellenl\w*|longueur|(longitud de |lunghezza d.)onda|длина волны|波[长長]"
MOLAR_PER_CM2 = 6.02214076e23 / (1000 * math.log(10))  # The ε of a cross section of 1 cm².
RADIANT, G_FACTOR = _marked("power", signals=EMITTED), Meaning(RATIOS, "g-factor")
# Regular expressions for whole words of a heading in lower case. Their order counts: "log ε" is taken out before "ε".
NAMES = {
    rf"g[ -]?(abs|cd)|{DELTA}({EPSILON}|{A}) ?/ ?({EPSILON}|{A})": Meaning(RATIOS[:1], "g-factor"),
    rf"g[ -]?(lum|em|pl|cpl)|{DELTA}i ?/ ?i": Meaning(RATIOS[1:], "g-factor"),
    r"g[ -]?(fa[ck]tor|value)|(dis+ymmetr|asymmetr|anisotrop|kuhn)\w* ?fa[ck]tor|dis+ymmetry|facteur g": G_FACTOR,
    rf"- ?{LOG}({T}|i ?/ ?i0)\)?|{LOG}(1 ?/ ?{T}|i0 ?/ ?i)\)?": Meaning(ABSORPTION, ABSORBANCE, False),
    rf"{LOG}({EPSILON}|e|extinction)\)?": Meaning(ABSORPTION, "log-epsilon"),
    rf"{LOG}{A}\)?": Meaning(ABSORPTION, "log-absorbance"),
    rf"100 ?%? ?- ?{T}": Meaning(ABSORPTION, "absorptance", marks=frozenset({"percent"})),
    rf"(1|1\.0) ?- ?{T}|absorptan\w+": Meaning(ABSORPTION, "absorptance"),
    r"tran?smi(t+an|s+[iãj])\w+|transm|(?<!полоса )пропускани\w": Meaning(ABSORPTION, "transmittance"),
    r"透[过過射光]率|투과[율도]": Meaning(ABSORPTION, "transmittance"),
    r"\[(θ|theta)\]|mol(are?|\.) ?ellip\w*": Meaning(("cd",), "molar-ellipticity"),
    r"mol(ar|\.) ?cd": Meaning(("cd",), molar=True),
    r"(fluorescence[ -]detected )?((e|fd)?cd|circular ?dichroism)": Meaning(("cd",)),
    r"ellipti[cz]\w+|θ|theta|mre": Meaning(("cd", "cpl"), molar=False),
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
    rf"{DEGREE}[ .*]*cm2[ .*]*(/ ?dmol|dmol-1)": Meaning(("cd",), "molar-ellipticity"),
    rf"(m ?|milli[ -]?|м){DEGREE}|毫度": Meaning(("cd", "cpl"), "mdeg"),
    DEGREE: Meaning(("cd", "cpl"), "mdeg", size=1e3),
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
    r"(ir)?radi[aâ]n[cz]\w+|(spectral|optical) power|^power(?! (?!per|dens|in\b)[a-z])|radiant \w+": RADIANT,
    rf"([fpnμum]w|[pnμum]?watts?|(?<=\()w|([nμum]?j|w|erg)(?=[ /(]+(c?m|nm|s|ev))){FLUX}": RADIANT,
    rf"s1c? ?/ ?r1c?|(intensity|int|counts?|cps|photons|micro ?amps|s-1|ems?){FLUX}": _marked("emission"),
    r"per (unit )?wavelength|(per )?nm(-1)?": Meaning(EMITTED, PER_NM),
    r"per (unit )?(energy|wavenumber|frequency)|(per )?(cm-1|(m?ev|t?hz)(-1)?)": Meaning(EMITTED, PER_ENERGY),
    r"a\.? ?u|arb\w*\.?( ?u\w*)?|norm\w*|rel(ative)?|(?<=/) ?[\w§]{0,3}[ (]*max": _marked("arbitrary"),
    PERCENTAGES: _marked("fraction"),
    PERCENT: _marked("percent"),
}
SYMBOLS = {"a": "absorbance", "t": "transmittance", "r": "reflectance", "g": "g factor"}
DERIVATIVE = r"(1st|2nd|first|second)[ -]der(iv\w*)?|ableitung"
MAGNETIC = r"mcd|mcpl|mld|magnetic (circular|linear|cd)"
# What a message calls each quantity that has no conversion, and the words for it.
OTHERS = {
    "a reflectance": r"r[eéi]fl(e[ckxt]\w*)?|% ?r|r ?%|\b1 ?[-/] ?r|drs|albedo|反射|반사|отражен\w*",
    "a Kubelka-Munk function": r"kubelka\w*|k[ -]?m|f ?\(r(inf|∞)?\)?|k/s|remission",
    "a magnetic dichroism (MCD)": MAGNETIC,
    "an optical rotation (ORD)": r"m?ord|rotat(ion|ory)|optical activity|dreh(ung|winkel)|birefringence"
    r"|^\(?(or|[cl]b|α|φ)\)?d?(?= ?[(/] ?m?deg|$)",
    "the reduced LD": rf"ld ?(/|over) ?({A}|a ?iso|iso)|ld[ ^(]*r(ed|educed)?|rld|reduced (ld|linear)",
    "an anisotropy": r"aniso(trop(y|[ií][ae]))?(?! factor)|анизотроп\w+|(degree of |^)polari[sz]ation\w*",
    "a derivative": rf"{DERIVATIVE}|d[eé]riv\w*|производн\w+|导数|微分|d\^?\d([ (]?abs|a)"
    rf"|d\^?\d?(\(?\w+\)? ?/ ?|{A} ?)d(λ|lambda|[xeνω]|nm|wl)\^?\d?",
    "a natural logarithm": rf"(ln(?!a\b)|natural log\w*( of)?|log ?e(?= ?\(?{A}\b))[ (]*({A}|{T}|{EPSILON}|i)",
    "another kind of spectrum": r"raman|scatter\w*|rls|vcd|roa|stark|two[ -]photon|[2t]pa|transient|pump.probe|tauc"
    r"|phosphores\w+|electro-?absorption|difference spectrum",
    "an optical constant": r"refractive|dielectric|permittivity|susceptibility|^[nk]$",
}
# What changes a quantity if it is left over. A § stands where a name was, and a ¤ where a unit was.
WORDS = (
    r"\b(log\w*|lg|ln|sqrt|squared?|ratio|diff|difference|m?δ\w*|delta|inverse|integra\w+|cumulative|residuals?|errors?"
    r"|err|std\w*|sd|sigma|variance|uncertainty|yield|lifetime|[ie]qe|gain|transmi\w+|dichro\w+|dbm?|lux|ht|hv|jacobian"
    rf"|par|perp|parallel|perpendicular|single beam|oscillator|im|minus t|millimolar)(?!{LETTER})"
)
FORMULA = (
    r"(§|\b[aif]\b)[ )]*(\^|([*/x]|times|over|(divided|multiplied) by) ?(λ|lambda|ν|wave|energy|[aif] ?[0o]\b))"
    r"|\b1 ?/ ?(§|t\b)|^(10-\d|100+) ?(§|[gt]$)|(\(|\bin )10(0*|\d) ?¤|§.*\bg-1"
)
# In a sentence these mean other things, so they count only in a heading.
SIGNS = (
    r"([(/]|\bper) ?([cdmnμ]?m|[dmμu]?mol|m?rad|barn|mb|pp[mt]|[lg]|si|np|e\d|thousands?)(?![\w-])",  # a unit
    r"\b[cdmnμ]?m(ol)?(-[12]|[23])\b|‰|§ ?mm\b|/ ?t\b|\bt-1\b",
    r"\b(power|energy|flux|luminance|lumen|[μum]?joules?|leistung|puissance|poten[cz]\w+|мощность)\b",
    r"strahl(ung|dichte)|[eé]clairement|辐[照射]",  # perhaps a power
    r"absor(bed|btan|ptionsgrad)|fraction(al)? (of )?§|durchl[aä]|transparen|吸[收収]率",  # perhaps T or 1 − T
    r"[*^√′″∥⊥]|§[ )]*['/]|/[ (]*§|(^|\b1|\b100)[ (]*-[ (]*§|§\)? ?[x+] ?\d|\((1e-?\d+|10+) |\bexp\(-",  # an operator
    r"\b[^\W\d]\w? ?/ ?\w|\w ?/ ?[^\W\d]\w?\b|\)/\(?\w|/ ?(ref|blank)",  # a ratio of symbols
    r"^[^§]*(\(t\)|(?<![\w(-])([tr](tot|norm|sample|diff)?|tr|trans(?! [a-z])|τ)(?![\w)-]|\. \w))[^§]*$",  # a symbol
    r"\ufffd|\?[?\w ]|\?$",  # A Greek letter was lost in saving.
)
# A condition of the measurement, such as "ex 550", "T = 77 K", "10 %", "v/v" or "pH = 7".
CONDITION = re.compile(
    r"\b(exc?|excit\w+|em|λ ?\w*?)[ .:@=]*(at )?\d{3}(\.\d+)?( ?nm)?|([^\s(]+ ?= ?|(?<![\w^.])(?<![a-z]-))\d[\d.]*"
    r"(e-?\d+)? ?(nm|k|°c?|c|deg\w*|[fpnμum]?[sw]|[μumc]m|cm-1|m?ev|[km]?hz|[mμu]?g/m?l|%(?! ?-))(?![\w-])|"
    r"\b[nvw]/[avwo]\b|uv/vis|[^\s(]+ ?= ?[\d.]+(?![\d.]| ?-)"
)
# A line of an instrument's header that says what was measured.
RECORD = re.compile(
    r"((unit )?y ?-?(units?|mode|a(xis|chse))? *(label|title|unit)?|ordinate( mode)?|vertical axis|quantity|signal"
    r'|units?|((photometric|measur\w+|data|scan) )?(mode|type))"?(\s*[:=,;\t]|\s\s|\s")[\s:=,;"]*(?P<value>.+)',
    re.IGNORECASE,
)
# A setting or a remark, such as "measured in transmission", may speak of something else than the values.
REMARK = re.compile(r"[:=,;|\t]|\s\s|\b(in|from|by|to) transmi|transmission (?!spec|of|\W)|converted from", re.I)
# A symbol in a line that names the axis too, and so is a heading that does not fit the columns.
STRAY = re.compile(rf"(?=.*(?i:{WAVELENGTH}|wave ?number|energy))(.*[\s,;])?[TR](?! ?[=:\d])([\s,;(]|$)")
# Where words were run together, as in "SampleTransmittance" and "CDmdeg", but not in "meV" or "CdSe".
JOINT = re.compile(r"(?<=[a-z]{2})(?<![mk]e)(?=[A-Z])|(?<=\w)(?=mdeg)|(?<=ε)(?=mM)")
TITLE_LINES, SHORT_TITLE = 10, 8  # A title of no more characters is read as a heading is.
MIXTURE = "a mixture of quantities"
AXIS = re.compile(rf"\W*({WAVELENGTH}|wave ?number|(photon )?energy|frequency|wellenzahl)", re.IGNORECASE)


def in_label(label: str, title: bool = False) -> Meaning:
    """In a `title` of some length, SIGNS that are left over change nothing."""
    text = _plain(label, symbols=not title)
    if other := next((name for name, words in OTHERS.items() if re.search(_whole(words), text)), None):
        return Meaning(marks=frozenset({"changed"}), problem=f"{other}, which is not computed here")
    terms, rest = _terms(text, title)
    meaning, formula = _joined(terms), re.search(FORMULA, rest)
    signs = () if title and len(label) > SHORT_TITLE else SIGNS
    if left := formula or re.search("|".join((WORDS, *signs)), rest.replace("¤", " ")):
        problem = f"not understood because of {shown(re.sub('[§¤]', '', left[0]).strip())}"
        return Meaning(marks=meaning.marks | {"changed"} if formula else meaning.marks, problem=problem)
    return meaning


def in_file(label: str, captions: Sequence[str]) -> tuple[Meaning, str]:
    """What a column holds, and the text that says so. The captions count for what the heading leaves open."""
    own = in_label(label)
    lines = [re.sub(r'^[\s#!/@"]+(title\W+)?|^%\s|[\s,;|"]+$', "", caption, flags=re.I) for caption in captions]
    records = {line: record["value"] for line in lines if (record := RECORD.match(line))}
    said = {line: in_label(_spelt_out(value), True) for line, value in records.items()}
    stated = any(meaning.signals != ANY for meaning in said.values())
    for number, line in enumerate(lines):
        said.setdefault(line, _in_title(line, number < TITLE_LINES, stated))
    said = {line: meaning for line, meaning in said.items() if meaning != Meaning() and _adds_to(own, line, meaning)}
    whole = _joined([own, *said.values()])
    decisive = [line for line, meaning in said.items() if meaning.problem or "changed" in meaning.marks]
    if own.problem or (whole.problem and not decisive):
        return own, label  # The text may speak of several signals, as in "absorption and emission of a dimer".
    return whole, [*decisive, *said, label][0]


def _in_title(line: str, early: bool, stated: bool) -> Meaning:
    """`stated` says that a line of the header has named the signal. After the `early` lines, settings are many."""
    meaning = in_label(line, True)
    changes = "changed" in meaning.marks or bool(STRAY.match(line))
    if not (changes or (early and ("name" in meaning.marks or re.search(r"(?i)\bmod\b|radiance", line)))):
        return Meaning()
    if REMARK.search(line):
        doubt = (changes or meaning.size != 1) and early and not stated
        return replace(meaning, problem="a remark that may be about the values") if doubt else Meaning()
    if STRAY.match(line) or (meaning.molar and in_heading(line, "ordinate").factor != 1):
        return replace(meaning, problem="not understood")
    return Meaning() if meaning.problem == MIXTURE and not changes else meaning


def _adds_to(own: Meaning, line: str, meaning: Meaning) -> bool:
    """A heading that names its quantity wins. But it may lack its unit, and instruments keep it over a derivative."""
    if "name" not in own.marks or re.search(_whole(f"{DERIVATIVE}|{MAGNETIC}"), _plain(line)):
        return True
    # Mere degrees may be those of an angle or a temperature.
    has_unit = meaning.size == 1 if meaning.quantity == "mdeg" else meaning.size != 1 or "power" in meaning.marks
    return has_unit and "unit" not in own.marks and not _joined([own, replace(meaning, problem="")]).problem


def is_axis(label: str) -> bool:
    """A label such as "Abs at 800 nm" or "absorption (D^2 / cm-1)" names a unit, but not an axis."""
    alone = in_heading(label, "energy").unit and not re.search(r"\d\s*[a-z]|per\b|\^2", label.replace("-1", ""), re.I)
    rest = re.sub(_whole(r"emission|excitation|fluorescence|em|nm|cm-1|m?ev|thz"), "", _plain(label, symbols=True))
    return bool(AXIS.match(label) or (alone and not _terms(rest)[0]))


def _terms(text: str, title: bool = False) -> tuple[list[Meaning], str]:
    """The NAMES and UNITS in a plain text, and what is left of it. A slash before a unit is no division."""
    found = []
    for terms, mark, before, sign in (NAMES, "name", "", "§"), (UNITS, "unit", "(?:/ ?)?", "¤"):
        for words, meaning in terms.items():
            if title and meaning.quantity in (PER_NM, PER_ENERGY):
                continue  # In a title, "nm" is the unit of the axis.
            text, count = re.subn(before + _whole(words), sign, text)
            if count:
                converts = QUANTITIES[meaning.quantity or LINESHAPE].how and meaning.size == 1
                found.append(replace(meaning, marks=meaning.marks | ({mark, "changed"} if converts else {mark})))
    return found, text


def _joined(terms: Sequence[Meaning]) -> Meaning:
    signals = tuple(signal for signal in ANY if all(signal in term.signals for term in terms))
    quantities, molar = {term.quantity for term in terms} - {None}, {term.molar for term in terms} - {None}
    sizes = {term.size for term in terms if term.size != 1 or (term.molar and "unit" in term.marks)}
    marks = frozenset().union(*(term.marks for term in terms))
    problem = next((term.problem for term in terms if term.problem), "")
    if problem or not signals or len(quantities) > 1 or len(sizes) > 1:
        return Meaning(marks=marks, problem=problem or MIXTURE)
    is_molar = (any(molar) and "arbitrary" not in marks) if molar else None
    return Meaning(signals, next(iter(quantities), None), is_molar, math.prod(sizes), marks)


def _plain(label: str, symbols: bool = False) -> str:
    """In lower case, without conditions and stated factors, and with one spelling of brackets, powers and products."""
    text = tidy(re.sub(r"(?<![0⁻])([²³])", r"^\1", label))
    if in_heading(label, "ordinate").factor != 1:
        text = re.sub(rf"(/ ?|[×x*·] ?|(?<![\w.-]))({POWER}|{ROUND})(?![\d.])( ?[×*·])?", " ", text)
    text = unicodedata.normalize("NFKC", JOINT.sub(" ", text).replace("º", "°")).replace("∆", "δ").lower()
    text = re.sub(r"\\(math\w+|text\w*|rm|var)|[{}]", "", text).translate(str.maketrans('_\\"·×⋅∂', "   ***d"))
    text = re.sub(r"(?<=[må])\^(?=-?\d)", "", re.sub(r"\[(?!θ\]|theta\])([^]]*)\]", r"(\1)", text))
    text = CONDITION.sub(" ", re.sub(r"\bт\b", "t", text))
    text = re.sub(_whole(rf"{PERCENT} ?{T}|{T}[ ,(/]*(in )?{PERCENT}"), " transmittance % ", text)
    text = re.sub(r"\s+", " ", re.sub(r"^trans(\.|->)", "transmittance", text)).strip(" .,")
    return _spelt_out(text) if symbols else text


def _spelt_out(label: str) -> str:
    """A single letter is a symbol only by itself or before a unit. In "sample A" it is a name."""
    return re.sub(r"(?i)^([atrg])(?=\.?\s*([(\[/'′²^*]|in %|$))", lambda found: SYMBOLS[found[1].lower()], label)


def _whole(words: str) -> str:
    """A term may end in the number of a sample, but not stand inside a word. Signs need no space around them."""
    return rf"(?:(?<!{LETTER})|(?!{LETTER}|\d))(?:{words})(?:(?<!{LETTER}|\d)|(?!\d*{LETTER}))"

"""The words, symbols and units in the headings of measured spectra, as regular expressions, and what they mean.

The expressions match whole words of a heading that `headings` has brought into lower case and one plain spelling.
"""

from __future__ import annotations

import math
from enum import Flag, auto
from typing import NamedTuple

from hpc_hops.io.tables.table import PERCENTAGES
from hpc_hops.model.quantities import ABSORBANCE, ABSORBED, EMITTED, LINESHAPE, PER_ENERGY, PER_NM, QUANTITIES, RATIOS

ANY_SIGNAL = QUANTITIES[LINESHAPE].signals
ABSORPTION = ("absorption",)
MOLAR_PER_CM2 = 6.02214076e23 / (1000 * math.log(10))  # The ε in M⁻¹ cm⁻¹ of a cross section of 1 cm².


class Trait(Flag):
    """What else a text says about a column."""

    NONE = 0
    HAS_NAME = auto()  # It contains one of NAMES.
    HAS_UNIT = auto()  # It contains one of UNITS.
    TRANSFORMED = auto()  # The values cannot be taken as they stand, as those of a transmittance cannot.
    PERCENT = auto()  # The values are in per cent.
    FRACTION = auto()  # The cells had percent signs, so they were already divided by 100.
    ARBITRARY = auto()  # The values are normalised, or in arbitrary units.
    POWER = auto()  # The values are a radiant power, and not a count of photons.
    EMISSION = auto()  # A word such as "intensity" hints at emission.
    FROM_USER = auto()  # The user has named the quantity.


class Meaning(NamedTuple):
    """What a word, a heading or a title says about a column."""

    signals: tuple[str, ...] = ANY_SIGNAL  # The signals that the column can be, with the likeliest first.
    quantity: str | None = None  # A key of QUANTITIES.
    molar: bool | None = None  # Whether the values are in M⁻¹ cm⁻¹ once they are multiplied by `size`.
    size: float = 1.0  # The size of the unit, such as 0.001 for mOD.
    traits: Trait = Trait.NONE
    problem: str = ""  # Why the text is not understood, if it is not.


def _per_cm(concentration: str) -> str:
    """Return an expression for all spellings of "per concentration and cm"."""
    litre = r"((l|dm3|1) ?)?"
    times = "[ .*/]*"
    with_powers = rf"{concentration}-1{times}{litre}cm-1|cm-1{times}{litre}{concentration}-1|cm-1 ?/ ?{concentration}"
    with_slash = rf"/ ?\(?({concentration}{times}cm|cm{times}{concentration})"
    return rf"{litre}{times}({with_powers}|{with_slash})"


LETTER = "[a-zß-ӿ]"  # Latin, Greek and Cyrillic. Other scripts need no space between their words.
A = r"(a|abs|absorbance|od)"
T = r"(t|tr|trans|tran?smi\w+)"
LOG = r"(log|lg|logarithm) ?(10)?( of)?[ (]*"
EPSILON = r"(ε|eps|epsilon|(molar )?(absorptivity|extinction coeff\w*)|molar (absor\w+|extinction)( coeff\w*)?)"
DELTA = r"(δ|delta) ?"
FLUX = r"([ /*(]+(per )?((s|sec|sr)(-1)?|[cm]?m-?2)\b)*"  # Per second, steradian or area.
DEGREE = r"(deg(ree)?s?|grad|град|°(?! ?c))"
PERCENT = r"(%|per ?cent|pct|prozent)"
RADIANT = Meaning(EMITTED, molar=False, traits=Trait.POWER)
INTENSITY = Meaning(molar=False, traits=Trait.EMISSION)
NORMALISED = Meaning(molar=False, traits=Trait.ARBITRARY)
G_FACTOR = Meaning(RATIOS, "g-factor")

# The order of the names and units counts: "log ε" must be taken out of a heading before "ε" is.
NAMES = {
    rf"g[ -]?(abs|cd)|{DELTA}({EPSILON}|{A}) ?/ ?({EPSILON}|{A})": Meaning(("g_abs",), "g-factor"),
    rf"g[ -]?(lum|em|pl|cpl)|{DELTA}i ?/ ?i": Meaning(("g_lum",), "g-factor"),
    r"g[ -]?(fa[ck]tor|value)|(dis+ymmetr|asymmetr|anisotrop|kuhn)\w* ?fa[ck]tor|dis+ymmetry|facteur g": G_FACTOR,
    rf"- ?{LOG}({T}|i ?/ ?i0)\)?|{LOG}(1 ?/ ?{T}|i0 ?/ ?i)\)?": Meaning(ABSORPTION, ABSORBANCE, False),
    rf"{LOG}({EPSILON}|e|extinction)\)?": Meaning(ABSORPTION, "log-epsilon"),
    rf"{LOG}{A}\)?": Meaning(ABSORPTION, "log-absorbance"),
    rf"100 ?%? ?- ?{T}": Meaning(ABSORPTION, "absorptance", traits=Trait.PERCENT),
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
    r"fluorescence|fluoreszenz|fluor?|(photo)?luminescence|emission|pl": Meaning(("fluorescence",), molar=False),
}
UNITS = {
    r"(\w+ )?\w+\^2 / [\w-]+(?=\))|line ?shape": Meaning(quantity=LINESHAPE),  # `export` writes "D^2 / cm-1".
    rf"{DEGREE}[ .*]*cm2[ .*]*(/ ?dmol|dmol-1)": Meaning(("cd",), "molar-ellipticity"),
    rf"(m ?|milli[ -]?|м){DEGREE}|毫度": Meaning(("cd", "cpl"), "mdeg"),
    DEGREE: Meaning(("cd", "cpl"), "mdeg", size=1e3),
    r"mod|mabs|mau": Meaning(ABSORBED, ABSORBANCE, False, 1e-3),
    _per_cm("(m|mol)") + r"|cm2[ .*]*(/ ?mmol|mmol-1)": Meaning(ABSORBED, molar=True),
    _per_cm("(mm|mmol)"): Meaning(ABSORBED, molar=True, size=1e3),
    _per_cm("[μu](m|mol)"): Meaning(ABSORBED, molar=True, size=1e6),
    r"m2[ .*]*(/ ?mol|mol-1)": Meaning(ABSORBED, molar=True, size=10.0),
    r"cm2[ .*]*(/ ?mol|mol-1)": Meaning(ABSORBED, molar=True, size=1e-3),
    r"(?<=[(/])\s?cm2( ?/ ?molecule)?(?=\)|$)(?<!w/cm2)": Meaning(ABSORBED, molar=True, size=MOLAR_PER_CM2),
    r"å2": Meaning(ABSORBED, molar=True, size=1e-16 * MOLAR_PER_CM2),
    rf"photon (irradiance|flux)|[μu]mol(?=[ /]+m-?2){FLUX}": Meaning(EMITTED, molar=False),
    r"(ir)?radi[aâ]n[cz]\w+|(spectral|optical) power|^power(?! (?!per|dens|in\b)[a-z])|radiant \w+": RADIANT,
    rf"([fpnμum]w|[pnμum]?watts?|(?<=\()w|([nμum]?j|w|erg)(?=[ /(]+(c?m|nm|s|ev))){FLUX}": RADIANT,
    rf"s1c? ?/ ?r1c?|(intensity|int|counts?|cps|photons|micro ?amps|s-1|ems?){FLUX}": INTENSITY,
    r"per (unit )?wavelength|(per )?nm(-1)?": Meaning(EMITTED, PER_NM),
    r"per (unit )?(energy|wavenumber|frequency)|(per )?(cm-1|(m?ev|t?hz)(-1)?)": Meaning(EMITTED, PER_ENERGY),
    r"a\.? ?u|arb\w*\.?( ?u\w*)?|norm\w*|rel(ative)?|(?<=/) ?[\w§]{0,3}[ (]*max": NORMALISED,
    PERCENTAGES: Meaning(molar=False, traits=Trait.FRACTION),
    PERCENT: Meaning(molar=False, traits=Trait.PERCENT),
}
# These letters are symbols only by themselves or before a unit. In "sample A" the letter is a name.
SYMBOLS = {"a": "absorbance", "t": "transmittance", "r": "reflectance", "g": "g factor"}
DERIVATIVE = r"(1st|2nd|first|second)[ -]der(iv\w*)?|ableitung"
MAGNETIC = r"mcd|mcpl|mld|magnetic (circular|linear|cd)"
# These quantities are not computed here. Each is listed under the name that a message gives it.
OTHER_QUANTITIES = {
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

# The next three are looked for in what is left of a heading, where a § stands for each name and a ¤ for each unit.
# They show that the values are not simply the quantity that was named.
ALTERING_WORDS = (
    r"\b(log\w*|lg|ln|sqrt|squared?|ratio|diff|difference|m?δ\w*|delta|inverse|integra\w+|cumulative|residuals?|errors?"
    r"|err|std\w*|sd|sigma|variance|uncertainty|yield|lifetime|[ie]qe|gain|transmi\w+|dichro\w+|dbm?|lux|ht|hv|jacobian"
    rf"|par|perp|parallel|perpendicular|single beam|oscillator|im|minus t|millimolar)(?!{LETTER})"
)
ALTERING_FORMULA = (
    r"(§|\b[aif]\b)[ )]*(\^|([*/x]|times|over|(divided|multiplied) by) ?(λ|lambda|ν|wave|energy|[aif] ?[0o]\b))"
    r"|\b1 ?/ ?(§|t\b)|^(10-\d|100+) ?(§|[gt]$)|(\(|\bin )10(0*|\d) ?¤|§.*\bg-1"
)
# In a sentence these mean other things, so they do not count in a title.
ALTERING_SIGNS = (
    r"([(/]|\bper) ?([cdmnμ]?m|[dmμu]?mol|m?rad|barn|mb|pp[mt]|[lg]|si|np|e\d|thousands?)(?![\w-])",  # a unit
    r"\b[cdmnμ]?m(ol)?(-[12]|[23])\b|‰|§ ?mm\b|/ ?t\b|\bt-1\b",
    r"\b(power|energy|flux|luminance|lumen|[μum]?joules?|leistung|puissance|poten[cz]\w+|мощность)\b",
    r"strahl(ung|dichte)|[eé]clairement|辐[照射]",  # perhaps a power
    r"absor(bed|btan|ptionsgrad)|fraction(al)? (of )?§|durchl[aä]|transparen|吸[收収]率",  # perhaps T or 1 − T
    r"[*^√′″∥⊥]|§[ )]*['/]|/[ (]*§|(^|\b1|\b100)[ (]*-[ (]*§|§\)? ?[x+] ?\d|\((1e-?\d+|10+) |\bexp\(-",  # an operator
    r"\b[^\W\d]\w? ?/ ?\w|\w ?/ ?[^\W\d]\w?\b|\)/\(?\w|/ ?(ref|blank)",  # a ratio of symbols
    r"^[^§]*(\(t\)|(?<![\w(-])([tr](tot|norm|sample|diff)?|tr|trans(?! [a-z])|τ)(?![\w)-]|\. \w))[^§]*$",  # a symbol
    r"[\x80-\x9f\ufffd]|\?[?\w ]|\?$",  # A Greek letter was lost in saving.
)

# A condition of the measurement, such as "ex 550", "T = 77 K", "10 %", "v/v" or "pH = 7", is ignored.
CONDITION = (
    r"\b(exc?|excit\w+|em|λ ?\w*?)[ .:@=]*(at )?\d{3}(\.\d+)?( ?nm)?|([^\s(]+ ?= ?|(?<![\w^.])(?<![a-z]-))\d[\d.]*"
    r"(e-?\d+)? ?(nm|k|°c?|c|deg\w*|[fpnμum]?[sw]|[μumc]m|cm-1|m?ev|[km]?hz|[mμu]?g/m?l|%(?! ?-))(?![\w-])|"
    r"\b[nvw]/[avwo]\b|uv/vis|[^\s(]+ ?= ?[\d.]+(?![\d.]| ?-)"
)

"""What the heading of a measured column says of emission, or of a dissymmetry factor."""

from __future__ import annotations

import re

PER_NM, PER_ENERGY, LINESHAPE = "counts-per-nm", "counts-per-energy", "lineshape"
COUNTS = (PER_NM, PER_ENERGY)
# All that a user may say a spectrum holds. A fit also takes an ellipticity, in whatever unit the file has it.
CHOICES = (
    "absorbance",
    "percent-transmittance",
    "transmittance",
    "log-epsilon",
    "mdeg",
    "cd",
    "ld",
    LINESHAPE,
    *COUNTS,
)
ELLIPTICITY = "ellipticity"
# The words that name a signal. The first match counts: "circularly polarized luminescence" is CPL.
RATIOS = {"g_abs": r"g ?(abs|cd)", "g_lum": r"g ?(lum|em|pl|cpl)"}
EMISSIONS = {
    "cpl": r"cpl|circularly polari[sz]ed \w+|(delta|δ) ?(i|counts)",
    "fluorescence": r"fluorescence|fluor?|(photo)?luminescence|emission|pl|counts per (nm|energy)",
}
# An excitation spectrum follows the absorption, and an "emission wavelength" is an axis.
OTHER = r"excitation|detected|wave ?(length|number)|anisotropy"
# Instruments of every kind write these, so they are no more than a hint.
VAGUE = r"intensity|int|counts?|cps|photons"
_PER = r"(\bper[ _-]|_per_|(counts|photons|cps|s-1) ?/ ?)"
DENSITIES = {
    PER_NM: _PER + r"(nm|wavelength)",
    PER_ENERGY: _PER + r"(energy|wavenumber|cm-1|m?ev)",
    LINESHAPE: r"line ?shape|\w\^2 / ",  # The second is how `export` writes its unit.
}


def signal_in(label: str) -> str | None:
    """The signal of emission or the dissymmetry factor that the words before the unit name."""
    name = _name(label)
    if _has(OTHER, name):
        return None
    return next((signal for signal, words in (RATIOS | EMISSIONS).items() if _has(words, name)), None)


def hint_in(label: str) -> str | None:
    """Like `signal_in`, but a mere "Intensity" counts too."""
    return signal_in(label) or ("fluorescence" if _has(VAGUE, _name(label)) else None)


def quantity_in(label: str) -> str | None:
    """One of COUNTS or LINESHAPE, if the heading is one of emission and says which."""
    if hint_in(label) not in EMISSIONS:
        return None
    return next((quantity for quantity, words in DENSITIES.items() if re.search(words, label.lower())), None)


def _name(label: str) -> str:
    return re.sub(r"[\s_-]+", " ", re.split(r"[(\[/]", label)[0].lower())


def _has(words: str, text: str) -> bool:
    return bool(re.search(rf"(?<!\w)({words})(?!\w)", text))

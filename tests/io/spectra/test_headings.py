"""A column is converted as its heading says, or refused. Expected values follow from the definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import Avogadro

from hpc_hops import InputError
from hpc_hops.io.spectra.measured import read_spectrum

NM = np.arange(500.0, 560, 2)
A = 0.02 + 0.9 * np.exp(-(((NM - 530) / 9) ** 2))
T = 10**-A
MDEG = A * np.log(10) / 4 * np.degrees(1000)


def text_of(heading, values, form="{:.12g}"):
    return heading + "".join(f"\n{x:g};{form.format(y)}" for x, y in zip(NM, values, strict=True)) + "\n"


# The signal, the values that stand for A, whether they are molar, and the headings.
CONVERTED = [
    ("absorption", A, False, "Abs|A|Abs.|O.D.|Absorbance (AU)|Absorbance / a.u.|Absorbance (OD)|A/Amax|Abs 1e-5 M"),
    ("absorption", A, False, "Abs (T = 77 K)|Abs, 10% glycerol|M05 Abs|Abs in CD2Cl2|Abs (MeOH/H2O)|Abs (1 mg/ml)"),
    ("absorption", A, False, "-log T|−log10(T)|log(1/T)|log(I0/I)|Absorbance (-log T)|Extinktion|Abs_2|Abs - blank"),
    ("absorption", A, None, "Absorption|Fluorescence excitation|Absorption coefficient (cm-1)|Cross section"),
    ("absorption", 1000 * A, False, "Abs (mOD)|mAbs|Absorbance / mAU|Abs x 1000|Abs (×10⁻³)"),
    ("absorption", np.log10(A), False, "Log(Abs)|log A|log10(Absorbance)|lg OD|log₁₀ Abs|log_abs"),
    ("absorption", np.log10(A), True, "log ε|log(epsilon)|lg ε (M-1 cm-1)|Logarithm epsilon"),
    ("absorption", A, True, r"ε|ε / M⁻¹ cm⁻¹|$\epsilon$ (L mol$^{-1}$ cm$^{-1}$)|eps [l/(mol*cm)]|dye abs e"),
    ("absorption", A, True, "Molar extinction coefficient (cm-1/M)|ε (L/mol/cm)|ε (L·mol⁻¹·cm⁻¹)"),
    ("absorption", A, True, "ε (1/M/cm)|ε (cm2/mmol)|ε [M-1 cm-1]"),
    ("absorption", A / 10, True, "ε (m2/mol)|ε / m² mol⁻¹|epsilon [m^2/mol]|Molar absorptivity in m2 mol-1"),
    ("absorption", A / 1e3, True, "ε (mM-1 cm-1)|ε / 10³ M⁻¹ cm⁻¹|ε [1/(mM cm)]|ε (L mmol-1 cm-1)"),
    ("absorption", A * 1e3, True, "ε (cm2/mol)|ε / cm² mol⁻¹"),
    ("absorption", A * 1000 * np.log(10) / Avogadro, True, "Cross section (cm2)|σ / cm²|Cross-section [cm^2]"),
    ("absorption", T, False, "T|Transmittance|Transmission|Trans.|T (a.u.)|sample transmittance"),
    ("absorption", 100 * T, False, "%T|T%|T (%)|T [%]|T / %|% Transmission|Transmittance (%T)|Transmittance|dimer %T"),
    ("absorption", T, False, "Trasmittanza|Transmisión|Коэффициент пропускания|透射率|투과율|Т|SampleTransmittance"),
    ("absorption", 100 * T, False, "PercentT|pctT|T_pct|Tr (%)|Т, %|T [Prozent]|T (per cent)|Trans %"),
    ("absorption", 1 - T, False, "1-Tr|1.0 - T|Absorptancia"),
    ("absorption", A, False, "Abs/Abs_max|A/A(max)|Sample 10 Abs|Abs (J)|Abs per monomer"),
    ("cd", MDEG, False, "CDmdeg|CD [mGrad]|CD (mdegrees)|CD (milli-degrees)|CD (mº)|КД, мград"),
    ("g_abs", A, None, "Kuhn factor|Anisotropiefaktor|asymmetry factor"),
    ("absorption", 1 - T, False, "1-T|1 − T|Absorptance|1-Transmittance|(1-T)|Absorption (1-T)"),
    ("absorption", 100 * (1 - T), False, "100-%T|100 - T|Absorptance (%)|1-T (%)|100%-T"),
    ("cd", MDEG, False, "CD [mdeg]|CD / mdeg|Ellipticity (millidegrees)|θ (mdeg)|CD (m°)|mdeg"),
    ("cd", MDEG / 1000, False, "CD (deg)|Ellipticity / degrees"),
    ("cd", MDEG / 10, True, "[θ] (deg cm2 dmol-1)|Molar ellipticity|Mol. Ellip.|CD (deg·cm²/dmol)"),
    ("cd", A, True, "Δε|∆ε (M-1 cm-1)|delta_epsilon|CD (Δε)|Mol. CD"),
    ("cd", 1000 * A, False, "ΔA (mOD)|CD (mOD)"),
    ("ld", A, False, "LD [dOD]|LD (ΔA)"),
    ("g_abs", A, None, "g_abs|Δε/ε|ΔA/A|gabs|g-factor|g|Dissymmetry factor|g_abs (Δε/ε)"),
    ("g_lum", A, None, "g_lum|ΔI/I|glum"),
]
REFUSED = {
    "reflectance": "1-R|Refl.|%R|R|R (%)|Reflectance|Diffuse reflection|log(1/R)|Reflectivity|Riflettanza|"
    "Refletância|반사율",
    "Kubelka": "F(R)|K-M|Kubelka-Munk|K/S|F(Rinf)",
    "MCD": "MCD|MCD (mdeg)|Magnetic circular dichroism|Δε MCD",
    "ORD": "α (deg)|ORD (mdeg)|Optical rotation (deg)|Optical rotatory dispersion|[α]D|Drehwinkel",
    "reduced LD": "LD (reduced)|LD/A|LDr|LD^r|Reduced linear dichroism|LD / Aiso|LD/Abs|rLD|LD over A",
    "anisotropy": "Anisotropy|Fluorescence anisotropy|Polarization|Anisotropie|Anisotropía",
    "derivative": "dA/dλ|d2A/dλ2|d²A/dλ²|1st derivative|Abs (2nd deriv.)|dAbs/dnm|d(Abs)/dE|"
    "∂A/∂λ|d2A|SecondDerivative|2. Ableitung|dA_dlambda|dAdE|Производная",
    "natural logarithm": "lnA|LnAbs|lnε|log_e A|natural log A",
    "per cent": "Absorption (%)|%A|y (%)|% Abs|CD (%)",
    "": "ln(Abs)|ln T|log T|log(Intensity)|Log counts|sqrt(Abs)|Abs^2|Abs²|A''|1/T|1/Abs|-Abs|Abs/λ|Abs*E|A/A0|I/I0|"
    "CD/Abs|Abs ratio|Abs (dB)|Transmission (dB)|ε (M-1 m-1)|ε (L g-1 cm-1)|CD (mrad)|LD (mdeg)|Abs x 5|Abs error|"
    "(αhν)^2|Raman intensity|Quantum yield|HT [V]|Abs (%T)|??|Abs (nm)|T dimer|Difference absorbance|Transmitted|"
    "Emission cross section|Fluorescence / ν^3|ε/ν|10^3 Abs|A_par - A_perp|Transmission (counts)|ΔT/T|"
    "Cross section (Mb)|F/F0|Tr|Ttot|Rtot|trans|dimer (T)|[T]|Sample/Reference|(I0-I)/I0|exp(-A)|Durchlässigkeit|"
    "Fraction absorbed|Absorptionsgrad|OneMinusT|AbsLog|Abs times wavelength|A x λ|Jacobian corrected PL|εmM|eps_mM|"
    "millimolar extinction coefficient|ε (per mM per cm)|ε (104 M-1 cm-1)|10-4 ε / M-1 cm-1|ε in 1000 L/(mol cm)|"
    "ε (SI)|g_abs (‰)|1000 g|CD (mdeg/T)|PL (dBm)|Energy per nm|PL power|Leistung|uJoule/nm|Power dependence",
}


@pytest.mark.parametrize(("signal", "values", "molar", "headings"), CONVERTED, ids=[row[3][:12] for row in CONVERTED])
def test_known_quantities_are_converted(saved, signal, values, molar, headings):
    wrong = []
    for heading in headings.split("|"):
        try:
            found = read_spectrum(saved(text_of(f"Wavelength (nm);{heading}", values)))
        except InputError as error:
            wrong.append(str(error)[-400:-280])
            continue
        ((key, column),) = found.columns.items()
        if key not in (signal, None) or not np.allclose(column, A, rtol=1e-8) or found.molar[key] is not molar:
            wrong.append((heading, key, found.quantities, found.molar))
    assert not wrong, str(wrong)


@pytest.mark.parametrize("words", REFUSED)
def test_other_quantities_are_refused_until_the_user_names_one(saved, words):
    wrong = []
    for heading in REFUSED[words].split("|"):
        path = saved(text_of(f"Wavelength (nm);{heading}", A))
        try:
            wrong.append((heading, read_spectrum(path).quantities))
        except InputError as error:
            assert words in str(error) and "`quantity`" in str(error), heading
        assert next(iter(read_spectrum(path, quantity="lineshape").quantities.values())) == "lineshape"
    assert not wrong, str(wrong)


@pytest.mark.parametrize("heading", ["ε (×10⁴)", "ε × 10^4", "g_abs (x1000)", "g x 10^3"])
def test_a_factor_that_can_be_meant_either_way_is_refused_where_the_scale_counts(saved, heading):
    path = saved(text_of(f"nm;{heading}", A))
    with pytest.raises(InputError, match="`factor`"):
        read_spectrum(path)
    assert next(iter(read_spectrum(path, factor=1e4).columns.values())) == pytest.approx(1e4 * A)


PLAIN = "y|Value|Signal|Sample A|sample 2|S1|dimer at 77 K|Cy5 ex|trans-stilbene|(R)-BINOL|1e-5M|3/4/2021|CdSe|M-5, PDI"
PLAIN += "|T. tepidum|R. sphaeroides|trans isomer|LNA|Tau|mCherry|PbSe|T1|强度"


@pytest.mark.parametrize("heading", f"{PLAIN}|T = 77 K|water/glycerol|Intensity (ex 550 nm)|10% DMSO|P3HT".split("|"))
def test_the_name_of_a_sample_says_nothing(saved, heading):
    found = read_spectrum(saved(text_of(f"Wavelength (nm);{heading}", A)))
    assert found.quantities == {None: None} and found.columns[None] == pytest.approx(A)


@pytest.mark.parametrize(
    ("quantity", "headings"),
    [
        ("power-per-nm", "Irradiance (µW/cm²/nm)|Spectral radiance [W sr-1 m-2 nm-1]|W/m2/nm|uW/(cm2 nm)"),
        ("power-per-nm", "Power (mW)|Absolute Irradiance [µWatt/cm²/nm]"),
        ("power-per-nm", "Irradiancia|Optical power|Radiant intensity|PL (fW)"),
        ("counts-per-energy", "PL per unit wavenumber|PL (counts/THz)|PL per Hz"),
        ("power-per-energy", "Emission (W/eV)|Spectral power per wavenumber"),
        ("counts-per-nm", "Photon irradiance (µmol/m2/s/nm)|counts/s/nm|Fluorescence (photons s-1 nm-1)"),
        (None, "Fluorescence intensity (cps)|S1c / R1c (CPS / MicroAmps)|PL (counts/s)|Emission (%)|PL at 5 mW"),
    ],
)
def test_emission_is_a_power_or_counts(saved, quantity, headings):
    for heading in headings.split("|"):
        found = read_spectrum(saved(text_of(f"Wavelength (nm);{heading}", A)))
        assert list(found.quantities.values()) == [quantity], heading


@pytest.mark.parametrize(
    ("title", "values"),
    [
        ("Transmittance\nTime=40ms:Average=25\n", 100 * T),
        ("# Transmission spectrum of the dimer", T),
        ("dimer, 77 K\nY Mode: %T\n", 100 * T),
        ("Measuring Mode;T\nSlit;2\nWavelength;dimer", T),
        ("Wavelength;%T\nnm;%", 100 * T),
        ("Wavelength;Abs\nnm;mOD", 1000 * A),
        ("X-Axis;Wavelength\nY-Axis;%T\n", 100 * T),
        ("# values in mOD", 1000 * A),
        ('"Transmittance";', 100 * T),
        (12 * "Slit: 2\n" + "Transmittance\n", T),
        ("Units: nm\nMode: N/A\n", A),
        ("# log(Abs)", np.log10(A)),
        ("# Absorption and emission of a dimer", A),
        ("Mode: Abs\nTransmittance correction: off\n", A),
        ("# Angles in degrees\n# Temperature in °C\n# tilted by 45 degrees", A),
        ("Peptide\nT\n", A),
        ("Log file 7\nExcitation slit: 5", A),
        ("# T (%)", 100 * T),
        ("# log A", np.log10(A)),
        ("# Transmittance spectrum", T),
        ("Спектр пропускания", T),
        ("Signal: T\n", T),
        ('@ yaxis label "T (%)"', 100 * T),
        ("#YAxisUnit;transmission\n", T),
        ("# ε in m2/mol\nnm;ε", A / 10),
        ("# ε in m2/mol\nnm;ε (M-1 cm-1)", A),
        ("# CD in mdeg\nnm;CD", MDEG),
        ("Units: deg C\nnm;CD", A),
        ("# values in mOD\nnm;mOD", 1000 * A),
        ("Type: UV/VIS\n", A),
        ("# Absorption over a wide range\n# Wavelength scan, T 77 K\n# Run 102 absorption", A),
        ("Transmittance of the blank was subtracted\nnm;Abs", A),
    ],
)
def test_a_title_or_header_counts_where_the_heading_names_nothing(saved, title, values):
    assert next(iter(read_spectrum(saved(text_of(title, values))).columns.values())) == pytest.approx(A)


@pytest.mark.parametrize(
    "title",
    [
        "Reflectance\n",
        "# ln(Abs)",
        "Wavelength;T;remarks",
        "Abs/λ\n",
        "# MCD at 7 T\nnm;mdeg",
        "# Absorbance\n# second derivative",
        "# measured in transmission",
        "Data mode: K-M\n",
        "# Absorbance and transmittance",
        "Comment: transmittance\n",
        "# 2nd derivative\nnm;Abs",
        "# MCD at 7 T\nnm;CD (mdeg)",
        "# ε converted from m2/mol\nnm;ε",
        "# Extinction coefficient, m2/mol",
        "# T vs wavelength",
        "# ln A",
        "# reduced LD",
        "# Absorbance (log scale)",
        "# I/I0",
        "# Absorbance divided by wavelength",
        "# Abs^2 of the dimer",
        "# ε in L g-1 cm-1",
        "Measuring Mode: Energy\n",
    ],
)
def test_a_title_that_leaves_the_quantity_open_is_refused(saved, title):
    with pytest.raises(InputError, match="`quantity`"):
        read_spectrum(saved(text_of(title, A)))


@pytest.mark.parametrize(("title", "quantity"), [("Emission in W/nm", "power-per-nm"), ("Power series of PL", None)])
def test_a_title_may_say_that_an_emission_is_a_power(saved, title, quantity):
    assert read_spectrum(saved(text_of(f"# {title}\nnm;PL", A))).quantities == {"fluorescence": quantity}


@pytest.mark.parametrize("heading", ["", "nm;T", "nm;%T", "nm;Transmittance (%)", "nm;dimer"])
@pytest.mark.parametrize("form", ["{:.8%}", "{:.8%} "])
def test_cells_in_per_cent_are_a_transmittance(saved, heading, form):
    text = text_of(heading, T, form)
    for written in (text, text.replace(".", ",").replace("% \n", " %\n")):
        for quantity in (None, "transmittance", "percent-transmittance"):
            assert next(iter(read_spectrum(saved(written), quantity=quantity).columns.values())) == pytest.approx(A)


@settings(max_examples=25)
@given(st.integers(0, len(NM) - 1), st.floats(1e-3, 1e4), st.sampled_from([1, 100]))
def test_one_point_never_decides_the_unit_of_a_transmittance(tmp_path_factory, row, spike, whole):
    values = np.where(np.arange(len(NM)) == row, spike, whole * T)
    (path := tmp_path_factory.getbasetemp() / "spike.csv").write_text(text_of("nm;Transmittance", values))
    assert np.delete(read_spectrum(path).columns["absorption"], row) == pytest.approx(np.delete(A, row))


@pytest.mark.parametrize(("heading", "values"), [("nm;T", np.where(NM < 508, 60, T)), ("nm;%T", T), ("nm;T", 4e4 * T)])
def test_a_transmittance_that_could_be_either_is_refused(saved, heading, values):
    with pytest.raises(InputError, match=r"fraction, in per cent.*`quantity`"):
        read_spectrum(saved(text_of(heading, values)))


@pytest.mark.parametrize(
    ("molar", "headings"),
    [
        (True, ["epsilon", "Δε", "delta_epsilon (M-1 cm-1)", "log ε", "Molar absorptivity", "Extinction coefficient"]),
        (True, ["Abs (M⁻¹ cm⁻¹)", "CD / L mol^-1 cm^-1", "LD [1/(M cm)]", "y (dm3 mol-1 cm-1)", "y (cm-1 M-1)"]),
        (False, ["Abs", "A", "OD", "mAbs", "%T", "CD [mdeg]", "ΔA", "delta A", "Counts", "Intensity", "Fluorescence"]),
        (False, ["epsilon (norm.)", "Absorption (a.u.)"]),
        (True, ["Molar ellipticity", "epsilon (mM-1 cm-1)"]),
        (None, ["y", "CD", "Absorption", "Extinction", "absorption (D^2 / cm-1)"]),
    ],
)
def test_a_heading_may_say_whether_the_values_are_molar(saved, molar, headings):
    for heading in headings:
        found = read_spectrum(saved(f"nm,{heading}\n500,0.5\n510,0.75\n520,0.25\n"))
        assert list(found.molar.values()) == [molar], heading

import pytest

GAMRY = """EXPLAIN
TAG\tEISPOT
NOTES\tNOTES\t1\t&Notes...
\tZCURVE of cell 7
VAC\tQUANT\t5,00000E+000\tAC &Voltage (mV rms)
ZCURVE\tTABLE\t3
\tPt\tTime\tFreq\tZreal\tZimag\tZrealDrCor\tZimagDrCor\tIdc\tVdc
\t#\ts\tHz\tohm\tohm\tohm\tohm\tA\tV
"""
ZPLOT_TITLES = "  Freq(Hz)\tAmpl\tBias\tTime(Sec)\tZ'(a)\tZ''(b)\tGD\tErr\tRange"


def test_gamry_with_decimal_commas_and_drift_correction(read, rows, is_cell, cell):
    text = GAMRY + rows("\t{n}\t{n}\t{f}\t{re}\t{im}\t{mre}\t{mim}\t0\t3.7", comma=True)
    (raw,) = read(text).spectra
    is_cell(raw)
    assert (raw.mode, raw.amplitude_rms[0], raw.partial) == ("potentiostatic", 0.005, False)
    assert read(text, drift_corrected=True).spectra[0].z_ohm == pytest.approx(cell.z_ohm * 1000)
    assert read(text + "EXPERIMENTABORTED\tTOGGLE\tT\tExperiment Aborted\n").spectra[0].partial


def test_modulo_bat_sweeps_among_rest_rows(read, rows, is_cell):
    text = "EC-Lab ASCII FILE\nNb header lines : 9\n\nModulo Bat\nctrl_type   Rest   GEIS\n\n"
    text += "Ns\ttime/s\tcontrol/V/mA\tEwe/V\tI/mA\tfreq/Hz\t|Z|/Ohm\tPhase(Z)/deg\tRe(Z)/Ohm\t-Im(Z)/Ohm\t\n"
    for loop in (1, 2):
        text += "".join(f"0\t{loop}0{second}\t0\t3,6\t0\t0\t0\t0\t0\t0\n" for second in range(4))
        text += rows(
            f"1\t{loop}5{{n:.0f}}\t0\t3.6\t0.1\t{{f}}\t{{mod}}\t{{deg}}\t{{re}}\t{{neg}}", comma=True
        )
    recording = read(text.encode("cp1252"))
    assert [step.kind for step in recording.steps] == ["rest", "eis", "rest", "eis"]
    assert [spectrum.mode for spectrum in recording.spectra] == ["galvanostatic"] * 2
    is_cell(recording.spectra[1])


@pytest.mark.parametrize(
    ("top", "separator", "partial"),
    [
        (f"ZPLOT2 ASCII\n  Data Points: 19\n{ZPLOT_TITLES}\nEnd Comments\n", "\t", False),
        (
            f'"ZPlotW Data File: Version 3.2c"\n0,3,0,1,1e4,0.005\n79\n"{ZPLOT_TITLES.expandtabs()}"\n',
            ", ",
            True,
        ),
        (f"{ZPLOT_TITLES}\n", "\t", False),
    ],
)
def test_zplot_variants(read, rows, is_cell, top, separator, partial):
    (spectrum,) = read(top + rows("{f} 0.01 0 {n} {re} {im} 0 0 4".replace(" ", separator))).spectra
    is_cell(spectrum)
    assert spectrum.partial == partial


def test_ch_instruments(read, rows, is_cell):
    top = "Feb. 20, 2020   15:55:08\nA.C. Impedance\n\nAmplitude (V) = 0.01\n\n"
    recording = read(
        top + "Freq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n" + rows("{f}, {re}, {im}, {mod}, {deg}")
    )
    is_cell(recording.spectra[0])
    assert recording.spectra[0].amplitude_rms[0] == pytest.approx(0.00707, rel=1e-3)


def test_newer_acim_columns_whose_identifiers_lie(read, rows, is_cell):
    text = "Test_Time,step_ID,Cycle_ID,EIS_Test_ID,Frequency,Zreal,Zimg,OCV,AC_Amp_RMS,Driven_Type\n"
    text += "".join(
        rows(f"{{n}},5,1,0,{{f}},{{re}},{{im}},3.9,{amps},Galvanostatic") for amps in (0.03, 0.05)
    )
    spectra = read(text).spectra
    assert [spectrum.labels["amplitude"] for spectrum in spectra] == [0.03, 0.05]
    is_cell(spectra[1])


@pytest.mark.parametrize(
    "header",
    [
        "Test Time / s,Voltage / V,Current / A,Frequency / Hz,Real Impedance / ohm,Imaginary Impedance / ohm",
        "test_time_second,voltage_volt,current_ampere,frequency_hertz,real_impedance_ohm,imaginary_impedance_ohm",
    ],
)
def test_bdf_in_both_header_styles(read, rows, is_cell, header):
    discharge = "".join(f"{second},3.7,-2,,,\n" for second in range(100))
    recording = read(f"{header}\n{discharge}" + rows("1{n:02},3.7,0,{f},{re},{im}"))
    assert [step.kind for step in recording.steps] == ["discharge", "eis"]
    is_cell(recording.spectra[0])


def test_digatron_keeps_a_stated_unit_and_finds_its_plan_after_a_pause(read, rows, is_cell):
    head = "Status;StartFreq;EndFreq;ActFreq;Zreal1;Zimg1\n;[EIS];[EIS];[EIS];[Ohm];[Ohm]\nPAU;0;0;0;0;0\n"
    (whole,) = read(head + rows("EIS;0.01;10000;{f};{re};{im}")).spectra
    is_cell(whole)
    (cut,) = read(head + rows("EIS;0.01;10000;{f};{re};{im}", stop=9)).spectra
    assert (whole.partial, cut.partial) == (False, True)

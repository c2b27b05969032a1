"""Tables as other programs, spreadsheets and people write them. Each holds the same spectrum."""

import pytest

from eisacq.errors import InputError
from eisacq.formats.labels import LabelTable

ZVIEW = "\"  Freq (Hz)    Ampl     Bias   Time(Sec)   Z'(a)    Z''(b)    GD   Err   Range\"\n"
ZVIEW_ROW = " {f},  0.0E+0000,  0.0E+0000,  {n},  {re},  {im},  0.0E+0000, 0, 0"
LAYOUTS = {
    "autolab-nova": (
        "Index;Frequency (Hz);Z' (Ω);-Z'' (Ω);Z (Ω);-Phase (°);Time (s)\n",
        "{n};{f};{re};{neg};{mod};0;{n}",
    ),
    "autolab-fra": (
        "Procedure : cell\nt =  736.4 s\n f/Hz  \t Z'/Ohm \t -Z''/Ohm \t time/s \t Edc/V \t Idc/A \t\n 19 \n",
        " {f}\t {re}\t {neg}\t {n}\t 30.981e-02\t 18.311e-08\t",
    ),
    "zview-calculated": (
        '"ZView Calculated Data File: Version 1.1"\n"Raw Data"\n"Date: 1-2-2020     "Time: 9:5:7"\n'
        f'""\n"Frequency"\n0,2,0,1,0.01,10000\n19\n{ZVIEW}',
        ZVIEW_ROW,
    ),
    "z60w-with-other-titles": (
        '"Z60W Data File: Version 1.1" \n"" \n"" \n0.2.0.1.1.100000 \n19\n'
        "Freq (Hz) Ampl Time(Sec); Z'(a) Z''(b) GD Err Range \n",
        ZVIEW_ROW,
    ),
    "zview-table": ("Freq(Hz)\tZ'(a)\tZ''(b)\n", "{f}\t{re}\t{im}"),
    "zview-data-table": (
        "Pt.\tFrequency\tAmpl\tBias\tTime\tZ'\tZ''\tGD\tErr\tRange\n",
        "{n}\t{f}\t10\t0\t{n}\t{re}\t{im}\t0\t0\t0",
    ),
    "ch-instruments-tabs": (
        "A.C. Impedance\nAmplitude (V) = 0.005\n\nFreq/Hz\tZ'/ohm\tZ\"/ohm\tZ/ohm\tPhase/deg\n\n",
        "{f}\t{re}\t{im}\t{mod}\t{deg}",
    ),
    "ch-instruments-bare": (
        "Freq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n",
        "{f}, {re}, {im}, {mod}, {deg}",
    ),
    "ec-lab-bare": (
        "time/s\tcycle number\tfreq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\tPhase(Z)/deg\n",
        "  {n}.5\t   1.00000\t {f}\t  {re}\t  {neg}\t  {mod}\t  {deg}",
    ),
    "ec-lab-three-electrodes": (
        "EC-Lab ASCII FILE\nNb header lines : 3\n"
        "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\ttime/s\t<Ewe>/V\t<I>/mA\tRe(Zce)/Ohm\t-Im(Zce)/Ohm\tRe(Y)/Ohm-1\t\n",
        "{f}\t{re}\t{neg}\t{n}\t3.4\t0\t1\t1\t1",
    ),
    "ec-lab-dated": (
        "EC-Lab ASCII FILE\nNb header lines : 3\nfreq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\ttime/s\tEwe/V\tI/mA\t\n",
        "{f}\t{re}\t{neg}\t01/10/2024 11:02:{n:02}.8860\t3.4\t0",
    ),
    "echem-analyst": ("Freq (Hz)\tZreal (ohm)\t-Zimag (ohm)\n", "{f}\t{re}\t{neg}"),
    "powersuite": ("Frequency\t Zre\t Zimg\r\r\n", "{f}\t {re}\t {im}\r\r"),
    "parstat": (
        "Potential (V)\tCurrent (A)\tElapsed Time (s)\tFrequency (Hz)\t|Z| (ohms)\tZre (ohms)\tZim (ohms)\n"
        "3.7\t0\t0\t0\t0\t0\t0\n",
        "3.7\t0\t{n}.5\t{f}\t{mod}\t{re}\t{im}",
    ),
    "versastudio": (
        "<Application>\nName=VersaStudio\n</Application>\n\n<Segment1>\nType=2\nVersion=3\n"
        "Definition=Segment #, Point #, E(V), I(A), Elapsed Time(s), Frequency(Hz), E Real, E Imag, "
        "I Real, I Imag, Z Real, Z Imag, Z2 Real, Z2 Imag, ActionId, AC Amplitude, 0\n",
        "0,{n},3.7,0,{n},{f},1,1,1,1,{re},{im},0,0,52,0.01",
    ),
    "ivium": ("freq. /Hz\tZ1 /ohm\tZ2 /ohm\n", "{f}\t{re}\t{im}"),
    "zahner": (
        "Number  Frequency/Hz  Impedance/Ω  Phase/deg  Significance  Time/s\n",
        "  {n}  {f}  {mod}  {deg}  0.99  {n}",
    ),
    "palmsens": (
        "Date and time:,2024-01-10 11:02:29\nNotes:\n\nfreq / Hz,Idc / uA,Z / Ohm,Z' / Ohm,-Z'' / Ohm,Cs / F\n",
        "{f},0,{mod},{re},{neg},1",
    ),
    "solartron": (
        "Result Number,Frequency (Hz),Impedance Magnitude (Ohms),Impedance Phase Degrees (')\n",
        "{n},{f},{mod},{deg}",
    ),
    "hioki": ("No.,FREQUENCY(Hz),R(ohm),X(ohm),V(V)\n", "{n},{f},{re},{im},3.7"),
    "area-in-the-title": ("Freq [Hz];Re{Z} [mOhm];Im{Z} [mOhm]\n", "{f};{mre};{mim}"),
    "subscripts": ("f (Hz),Z_re (Ω),-Z_im (Ω)\n", "{f},{re},{neg}"),
    "pandas": (",freq,Z_real,Z_imag\n", "{n},{f},{re},{im}"),
    "complex-numbers": (",freq,Z\n", "{n},{f},({re}{im:+}j)"),
    "matlab-complex": ("Frequency,Impedance\n", "{f},{re}{im:+}i"),
    "german": ("Frequenz/Hz;Realteil/mOhm;Imaginärteil/mOhm\n", "{f};{mre};{mim}"),
    "german-polar": ("Frequenz [Hz];Betrag [mOhm];Phase [°]\n", "{f};{mmod};{deg}"),
    "chinese": ("频率(Hz),实部(Ω),虚部(Ω)\n", "{f},{re},{im}"),
    "full-width": ("Ｆｒｅｑ（Ｈｚ）,Ｒｅ（ｍΩ）,Ｉｍ（ｍΩ）\n", "{f},{mre},{mim}"),
    "units-in-cells": ("Frequency,Re,Im\n", "{f} Hz,{mre} mΩ,{mim} mΩ"),
    "units-in-cells-and-titles": ("f (Hz),Re (mΩ),Im (mΩ)\n", "{f} Hz,{re} Ω,{mim}"),
    "markdown": ("```\n| f/Hz | Re/Ω | Im/Ω |\n|---|---:|:--|\n", "| {f} | {re} | {im} |"),
    "frequency-last": ("", "{re},{im},{f}"),
    "remarks-without-header": ("", "{f},{re},{im},checked"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(name, read, rows, is_cell):
    top, template = LAYOUTS[name]
    recording = read(top + rows(template) + ("</Segment1>\n" if name == "versastudio" else ""))
    (spectrum,) = recording.spectra
    is_cell(spectrum)
    assert not spectrum.partial
    assert not recording.events


@pytest.mark.parametrize("word", ["Total", "Mean", "AVERAGE:", "Summe", "Std. dev."])
def test_a_summary_row_is_no_point(word, read, rows, is_cell):
    (spectrum,) = read("cell,f,re,im\n" + rows("A1,{f},{re},{im}") + f"{word},18662.1,0.26,-0.013\n").spectra
    is_cell(spectrum)


@pytest.mark.parametrize("unit", ["MΩ", "MOHM"])
def test_milliohms_in_a_header_of_capitals_are_not_megohms(unit, read, rows, is_cell, cell):
    text = f"FREQUENCY (HZ),RE Z ({unit}),IM Z ({unit})\n" + rows("{f},{mre},{mim}")
    recording = read(text)
    is_cell(recording.spectra[0])
    assert "--z-unit Mohm" in recording.events[0].message
    assert read(text, z_unit="Mohm").spectra[0].z_ohm == pytest.approx(cell.z_ohm * 1e9)


def test_megohms_are_believed_where_letter_case_counts(read, rows, cell):
    (spectrum,) = read("f (Hz),Z' (MΩ),Z'' (MΩ)\n" + rows("{f},{re},{im}")).spectra
    assert spectrum.z_ohm == pytest.approx(cell.z_ohm * 1e6)


def test_a_stray_byte_does_not_spoil_the_rest_of_the_text(read, rows, is_cell):
    text = "f (Hz),Re (mΩ),Im (mΩ),who\n" + rows("{f},{mre},{mim},Zoë")
    (spectrum,) = read(b"Ren\xe9e's cell\n" + text.encode()).spectra
    is_cell(spectrum)
    assert spectrum.labels == {"who": "Zoë"}


@pytest.mark.parametrize(
    ("who", "page"), [("Иван Петров", "cp1251"), ("左侧通道电池", "gbk"), ("テスト用セル", "cp932")]
)
def test_labels_in_a_legacy_code_page(who, page, read, rows):
    assert read(("f,re,im,who\n" + rows("{f},{re},{im}," + who)).encode(page)).spectra[0].labels == {
        "who": who
    }


def test_a_unit_of_another_quantity_in_a_cell_is_refused(read, rows):
    with pytest.raises(InputError, match=r"file:2: .* is not a number"):
        read("f,re,im\n" + rows("{f} V,{re},{im}"))


@pytest.mark.parametrize("kind", ["spectra", "samples"])
def test_our_exports_stay_simulated_when_their_columns_are_moved(kind, cli, read):
    cli("run", "dummy-cell", "--simulate", "-o", "run.h5")
    lines = cli("export", "run.h5", "--format", kind).out.splitlines()
    assert read("\n".join(",".join(line.split(",")[::-1]) for line in lines) + "\n").simulated


def test_a_sweep_may_be_called_mean(read, rows, is_cell):
    is_cell(read("cell,f,re,im\n" + rows("mean,{f},{re},{im}")).spectra[0])


def test_a_label_table_with_wildcards_gaps_and_accents(read, rows, tmp_path):
    recording = read("f,re,im\n" + 2 * rows("{f},{re},{im}"))
    table = tmp_path / "labels.csv"
    table.write_text(
        f"file,spectrum,SOC（%）,rest,who\nfi*,0,80,n/a,a\n*,1,60,1h,b\n{tmp_path / 'file'},,,,Zoe\u0308\n",
        encoding="utf-8",
    )
    assert [spectrum.labels for spectrum in LabelTable(table).apply(recording).spectra] == [
        {"soc": 0.8, "who": "Zoë"},
        {"soc": 0.6, "rest": 3600, "who": "Zoë"},
    ]


@pytest.mark.parametrize(("mark", "simulated"), [("1", True), ("0", False)])
def test_a_plain_table_may_be_marked_simulated(mark, simulated, read, rows):
    (spectrum,) = read("f,re,im,Simulated\n" + rows("{f},{re},{im}," + mark)).spectra
    assert (spectrum.simulated, spectrum.labels) == (simulated, {})


def test_minutes_and_seconds_carry_on_past_the_hour(read):
    recording = read("time,current,voltage\n59:58.5,1,3.7\n59:59.5,1,3.7\n00:00.5,1,3.8\n00:01.5,1,3.8\n")
    assert recording.samples.read()["time_s"].tolist() == [0, 1, 2, 3]

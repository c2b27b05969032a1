import json
import sys
from pathlib import Path

import numpy as np
import pytest

from eisacq.errors import InputError
from eisacq.physics import p45b
from eisacq.physics.curve_files import read_full_cell
from eisacq.physics.dfn import Condition, Dfn
from eisacq.physics.equilibrium import Rating
from eisacq.physics.parameter_sets import load_parameter_set
from eisacq.physics.parameters import nominal_values

HERTZ = np.array([1e3, 10, 0.1])


def made_up_bpx(conductivity=1.0):
    def electrode(potential, least, most):
        return {
            "Particle radius [m]": 5e-6,
            "Thickness [m]": 60e-6,
            "Diffusivity [m2.s-1]": 3e-14,
            "OCP [V]": potential,
            "Conductivity [S.m-1]": 5.0,
            "Surface area per unit volume [m-1]": 3.6e5,
            "Porosity": 0.3,
            "Transport efficiency": 0.16,
            "Reaction rate constant [mol.m-2.s-1]": 4e-5,
            "Minimum stoichiometry": least,
            "Maximum stoichiometry": most,
            "Maximum concentration [mol.m-3]": 30000,
        }

    cell = {
        "Ambient temperature [K]": 298.15,
        "Reference temperature [K]": 298.15,
        "Lower voltage cut-off [V]": 2.86,
        "Upper voltage cut-off [V]": 4.1,
        "Nominal cell capacity [A.h]": 2.3,
        "Electrode area [m2]": 0.1,
        "Number of electrode pairs connected in parallel to make a cell": 1,
    }
    electrolyte = {
        "Initial concentration [mol.m-3]": 1000,
        "Cation transference number": 0.3,
        "Conductivity [S.m-1]": conductivity,
        "Diffusivity [m2.s-1]": 3e-10,
    }
    return {
        "Header": {"BPX": 0.4, "Model": "DFN"},
        "Parameterisation": {
            "Cell": cell,
            "Electrolyte": electrolyte,
            "Negative electrode": electrode("0.2 - 0.125 * x + exp(-40 * x)", 0.025, 0.8),
            "Positive electrode": electrode("4.3 - x", 0.1, 0.875),
            "Separator": {"Thickness [m]": 2e-5, "Porosity": 0.45, "Transport efficiency": 0.3},
        },
    }


@pytest.mark.parametrize("study", [["sensitivity"], ["distortion"], ["fit", "spectrum.csv"]])
def test_without_pybamm_a_study_says_how_to_install_it(cli, monkeypatch, study):
    monkeypatch.setitem(sys.modules, "pybamm", None)
    outcome = cli("physics", *study)
    assert outcome.status == 2
    assert 'checkout, run pip install ".[physics]"' in outcome.err


def test_telemetry_is_off_whatever_the_environment_says(pybamm, monkeypatch):
    monkeypatch.setattr(pybamm.config, "read", lambda: {"enable_telemetry": True})
    monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "false")
    assert not pybamm.config.check_opt_out()
    load_parameter_set()
    assert pybamm.config.check_opt_out()


def test_the_built_in_set_rests_on_the_real_curve(dfn, data):
    real = read_full_cell(data / "ocv/p45b_pocv_charge_fresh.csv.gz")
    soc = np.linspace(0.05, 1, 96)
    errors_v = [dfn.equilibrium.open_circuit_v(each) for each in soc] - np.interp(
        soc, real.soc, real.voltage_v
    )
    assert np.sqrt(np.mean(errors_v**2)) < 0.01
    assert dfn.equilibrium.capacity_ah == pytest.approx(real.capacity, rel=0.005)


def test_the_built_in_values_are_those_of_their_source(dfn):
    published = load_parameter_set("MolicelP45B_AboutEnergy2026")
    source = nominal_values(published)
    # The negative exchange current is that of both materials, by their shares of the surface.
    graphite, silicon = (
        published.values[f"{prefix}Negative electrode active material volume fraction"]
        for prefix in published.phases("negative")
    )
    of_silicon = published.values["Secondary: Negative electrode exchange-current density [A.m-2]"]
    silicon_a = published.values.evaluate(of_silicon(*map(dfn.pybamm.Scalar, (1000, 0.5, 1, 298.15))))
    key = "negative_exchange_current_a_per_m2"
    source[key] = np.average([source[key], float(np.mean(silicon_a))], weights=[graphite, silicon])
    for name in source.keys() - {"positive_double_layer_f_per_m2", "electrolyte_conductivity_s_per_m"}:
        assert dfn.nominal[name] == pytest.approx(source[name], rel=0.01, abs=0), name


def test_another_set_gives_pybamms_own_spectrum(pybamm):
    model = Dfn(load_parameter_set("chen2020"))
    values = pybamm.ParameterValues("Chen2020")
    values.update(model.equilibrium.concentrations(0.3))
    _, arguments = model.blueprint()
    plain = pybamm.lithium_ion.DFN({"surface form": "differential"})
    expected = pybamm.EISSimulation(plain, values, var_pts=arguments["var_pts"]).solve(HERTZ).impedance
    found = model.impedance(HERTZ, Condition(0.3, 25, {"inductance_h": 0}))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_a_module_is_its_cells_in_series_and_parallel(dfn):
    module = Dfn(rating=Rating(10 * dfn.equilibrium.capacity_ah, (20, 33.6), blocks=8))
    bare = Condition(parameters={"inductance_h": 0})
    np.testing.assert_allclose(module.impedance(HERTZ, bare), dfn.impedance(HERTZ, bare) * 8 / 10, rtol=1e-6)
    assert module.equilibrium.open_circuit_v(0.5) == pytest.approx(8 * dfn.equilibrium.open_circuit_v(0.5))


def test_a_bpx_file_is_a_parameter_set(cli, pybamm):
    Path("cell.json").write_text(json.dumps(made_up_bpx(conductivity=0.7)))
    study = cli("physics", "sensitivity", "--parameter-set", "cell.json", "--points", 3, "--json").json
    assert study["parameters"]["electrolyte_conductivity_s_per_m"] == pytest.approx(0.7)
    assert study["capacity_ah"] == pytest.approx(0.775 * 0.6 * 60e-6 * 0.1 * 30000 * 96485 / 3600, rel=0.01)


def test_the_output_of_balance_is_a_parameter_set(dfn, tmp_path):
    (path := tmp_path / "own.json").write_text(
        json.dumps({"electrodes": p45b.built_in_electrodes(), "capacity_ah": 2})
    )
    own = Dfn(load_parameter_set(path)).equilibrium
    assert (own.capacity_ah, own.open_circuit_v(0.4)) == (2, dfn.equilibrium.open_circuit_v(0.4))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("{", "neither a BPX file nor"),
        ('{"electrodes": {}}', "neither a BPX file nor"),
        (json.dumps(made_up_bpx(conductivity=0)), "Electrolyte conductivity .* is 0"),
    ],
    ids=["no JSON", "no curves", "a zero"],
)
def test_a_bad_file_is_refused(pybamm, tmp_path, text, complaint):
    (path := tmp_path / "set.json").write_text(text)
    with pytest.raises(InputError, match=complaint):
        Dfn(load_parameter_set(path))


@pytest.mark.parametrize(
    ("name", "complaint"), [("Chen", "Did you mean `Chen2020`"), ("Xu2019", "whole lithium-ion cell")]
)
def test_a_bad_name_is_refused(pybamm, name, complaint):
    with pytest.raises(InputError, match=complaint):
        Dfn(load_parameter_set(name))

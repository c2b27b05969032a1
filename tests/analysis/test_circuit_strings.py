import numpy as np
import pytest
from impedance.models.circuits import CustomCircuit

from eisacq.circuit import Circuit
from eisacq.errors import InputError


@pytest.mark.filterwarnings("ignore:Simulating circuit")
@pytest.mark.parametrize(
    "text", ["ar-ecm", "ar-ecm-cpe", "randles-module", "R0-p(Wo1,C1-p(R1,L1))-Ws2", "La0-G1-K2-Zarc3"]
)
def test_impedance_and_names_are_those_of_impedance_py(text):
    circuit, frequency = Circuit.parse(text), np.geomspace(0.01, 1e3, 11)
    values = np.linspace(0.3, 0.9, len(circuit.parameter_names)).tolist()
    peer = CustomCircuit(circuit.text, initial_guess=values)
    assert list(circuit.parameter_names) == peer.get_param_names()[0]
    own = circuit.impedance(frequency, dict(zip(circuit.parameter_names, values, strict=True)))
    np.testing.assert_allclose(own, peer.predict(frequency), rtol=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["Wo", "Ws"])
def test_a_finite_warburg_becomes_semi_infinite_without_overflow(kind):
    frequency = np.geomspace(1, 1e9, 10)
    z = Circuit.parse(f"{kind}1").impedance(frequency, {f"{kind}1_0": 2.0, f"{kind}1_1": 1e9})
    np.testing.assert_allclose(z, 2 / np.sqrt(2j * np.pi * frequency * 1e9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R0-p(R1,C1", "character 11: expected"),
        ("R0-X1", "no element `X`"),
        ("R0-R0", "used twice"),
        ("p(R1)", "two or more branches"),
        ("randles", "The named circuits are ar-ecm"),
        ("p(" * 100, "nested more than"),
        ("", "expected an element"),
    ],
)
def test_a_mistake_is_named_with_its_place(text, message):
    with pytest.raises(InputError, match=message):
        Circuit.parse(text)

"""The ratings of the supported potentiostats."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

ModelName = Literal["5000P", "5000E", "1010E", "Reference 3000"]
LOWEST_HZ = 1e-5


class GamryModel(NamedTuple):
    title: str
    section_prefix: str
    com_class: str
    highest_hz: float
    current_a: float
    voltage_v: float


MODELS: Mapping[ModelName, GamryModel] = {
    "5000P": GamryModel("Interface 5000P", "IFC5000", "GamryPC6Pstat", 20e3, 5.0, 6.0),
    "5000E": GamryModel("Interface 5000E", "IFC5000", "GamryPC6Pstat", 1e6, 5.0, 6.0),
    "1010E": GamryModel("Interface 1010E", "IFC1010", "GamryPC6Pstat", 2e6, 1.0, 12.0),
    # It has compliance for 15 V, but without the stack cable its electrometer reads less.
    "Reference 3000": GamryModel("Reference 3000", "REF3000", "GamryPC5Pstat", 1e6, 3.0, 11.0),
}

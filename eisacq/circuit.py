"""Equivalent circuits, written as impedance.py writes them: `-` joins in series, `p(a,b)` in parallel.

Each element's function takes s = jω and then the element's parameters.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from eisacq.arrays import ComplexArray
from eisacq.errors import InputError, did_you_mean

NAMED_CIRCUITS = {
    "ar-ecm": "L0-R0-p(R1,C1)-p(R2-W1,C2)",
    "ar-ecm-cpe": "L0-R0-p(R1,CPE1)-p(R2-W1,CPE2)",
    "randles-module": "L0-R0-p(R1,C1)-p(R2,C2)-W1",
}
DEFAULT_CIRCUIT = "ar-ecm"
AUTO = "auto"
"""In place of a circuit, it asks the fitter to choose one."""
MAX_NESTING = 16
MAX_ELEMENTS = 64


def resistor(s: ComplexArray, resistance: float) -> ComplexArray:
    """Z = R"""
    return np.zeros_like(s) + resistance


def capacitor(s: ComplexArray, capacitance: float) -> ComplexArray:
    """Z = 1/(jωC)"""
    return 1 / (s * capacitance)


def inductor(s: ComplexArray, inductance: float) -> ComplexArray:
    """Z = jωL"""
    return s * inductance


def constant_phase(s: ComplexArray, q: float, alpha: float) -> ComplexArray:
    """Z = 1/(Q·(jω)^α)"""
    return 1 / (q * s**alpha)


def lossy_inductor(s: ComplexArray, inductance: float, alpha: float) -> ComplexArray:
    """Z = (jωL)^α"""
    return (s * inductance) ** alpha


def warburg(s: ComplexArray, sigma: float) -> ComplexArray:
    """Z = σ(1 − j)/√ω: semi-infinite diffusion"""
    return np.asarray(sigma * np.sqrt(2 / s))


def _tanh(root: ComplexArray) -> ComplexArray:
    """Windows' complex tanh overflows for large arguments. Past a real part of 20, it is 1 to the last digit."""
    return np.asarray(np.tanh(np.where(root.real > 20, 20, root)))


def open_warburg(s: ComplexArray, resistance: float, tau: float) -> ComplexArray:
    """Z = R·coth(√(jωτ))/√(jωτ): diffusion towards a blocking wall"""
    root = np.sqrt(s * tau)
    return np.asarray(resistance / (root * _tanh(root)))


def short_warburg(s: ComplexArray, resistance: float, tau: float) -> ComplexArray:
    """Z = R·tanh(√(jωτ))/√(jωτ): diffusion through a layer of finite thickness"""
    root = np.sqrt(s * tau)
    return np.asarray(resistance * _tanh(root) / root)


def gerischer(s: ComplexArray, resistance: float, tau: float) -> ComplexArray:
    """Z = R/√(1 + jωτ)"""
    return np.asarray(resistance / np.sqrt(1 + s * tau))


def voigt(s: ComplexArray, resistance: float, tau: float) -> ComplexArray:
    """Z = R/(1 + jωτ)"""
    return resistance / (1 + s * tau)


def depressed_arc(s: ComplexArray, resistance: float, tau: float, alpha: float) -> ComplexArray:
    """Z = R/(1 + (jωτ)^α)"""
    return resistance / (1 + (s * tau) ** alpha)


def finite_gerischer(s: ComplexArray, resistance: float, tau: float, phi: float) -> ComplexArray:
    """Z = R/(x·tanh(φx)), with x = √(1 + jωτ)"""
    root = np.sqrt(1 + s * tau)
    return np.asarray(resistance / (root * _tanh(np.asarray(phi * root))))


def blocking_line(s: ComplexArray, resistance: float, q: float, alpha: float) -> ComplexArray:
    """Z = R·coth(x)/x, with x = √(R·Q·(jω)^α): pores of ionic resistance R whose walls block"""
    root = np.sqrt(resistance * q * s**alpha)
    return np.asarray(resistance / (root * _tanh(root)))


def porous_electrode(s: ComplexArray, first: float, second: float, a: float, b: float) -> ComplexArray:
    """Z = A·coth(x)/x + B/(x·sinh(x)), with x = √(a + jωb): the porous electrode of Paasch et al."""
    root = np.sqrt(a + s * b)
    tanh = _tanh(root)
    # exp(−x)·(1 + tanh x) is 1/cosh x, and cannot overflow.
    return np.asarray((first + second * np.exp(-root) * (1 + tanh)) / (root * tanh))


class ElementKind(NamedTuple):
    impedance: Callable[..., ComplexArray]
    units: tuple[str, ...]
    """One for each parameter. It is empty for a pure number."""
    exponent: int | None = None
    """Which parameter is an exponent, and so lies between 0 and 1."""


ELEMENT_KINDS = {
    "R": ElementKind(resistor, ("Ω",)),
    "C": ElementKind(capacitor, ("F",)),
    "L": ElementKind(inductor, ("H",)),
    "CPE": ElementKind(constant_phase, ("s^α/Ω", ""), 1),
    "La": ElementKind(lossy_inductor, ("H", ""), 1),
    "W": ElementKind(warburg, ("Ω/√s",)),
    "Wo": ElementKind(open_warburg, ("Ω", "s")),
    "Ws": ElementKind(short_warburg, ("Ω", "s")),
    "G": ElementKind(gerischer, ("Ω", "s")),
    "K": ElementKind(voigt, ("Ω", "s")),
    "Zarc": ElementKind(depressed_arc, ("Ω", "s", ""), 2),
    "Gs": ElementKind(finite_gerischer, ("Ω", "s", "")),
    "TLMQ": ElementKind(blocking_line, ("Ω", "s^α/Ω", ""), 2),
    "T": ElementKind(porous_electrode, ("Ω", "Ω", "", "s")),
}


@dataclass(frozen=True)
class Element:
    kind: str
    """A key of `ELEMENT_KINDS`."""
    name: str

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        count = len(ELEMENT_KINDS[self.kind].units)
        return (self.name,) if count == 1 else tuple(f"{self.name}_{index}" for index in range(count))

    def impedance(self, s: ComplexArray, parameters: Mapping[str, float]) -> ComplexArray:
        return ELEMENT_KINDS[self.kind].impedance(s, *(parameters[name] for name in self.parameter_names))


@dataclass(frozen=True)
class Series:
    parts: tuple["Node", ...]

    def impedance(self, s: ComplexArray, parameters: Mapping[str, float]) -> ComplexArray:
        return sum((part.impedance(s, parameters) for part in self.parts), np.zeros_like(s))


@dataclass(frozen=True)
class Parallel:
    parts: tuple["Node", ...]

    def impedance(self, s: ComplexArray, parameters: Mapping[str, float]) -> ComplexArray:
        each = [part.impedance(s, parameters) for part in self.parts]
        if np.isfinite(z_ohm := 1 / sum(1 / branch for branch in each)).all():
            return np.asarray(z_ohm)
        branches = np.array(np.broadcast_arrays(*each))
        # A branch of zero ohms shorts the rest, and one of zero farads drops out.
        admittance = np.where(np.isfinite(branches), 1 / branches, 0).sum(axis=0)
        return np.where((branches == 0).any(axis=0), 0, 1 / admittance)


Node = Element | Series | Parallel


def elements_of(node: Node) -> Iterator[Element]:
    """In written order."""
    if isinstance(node, Element):
        yield node
    else:
        for part in node.parts:
            yield from elements_of(part)


@dataclass(frozen=True)
class Circuit:
    text: str
    """The circuit string, without spaces; for a named circuit, the string that it stands for."""
    root: Node

    @staticmethod
    @lru_cache(maxsize=64)
    def parse(text_or_name: str) -> "Circuit":
        """The circuit that `text_or_name` stands for: a circuit string, or a key of `NAMED_CIRCUITS`."""
        if text_or_name.strip().lower() == AUTO:
            raise InputError(
                "only `fit` and `analyze` can choose a circuit with `auto`. Name the circuit that they chose."
            )
        text = NAMED_CIRCUITS.get(text_or_name.strip().lower(), text_or_name)
        return Circuit("".join(text.split()), _Parser(text).circuit())

    @cached_property
    def elements(self) -> tuple[Element, ...]:
        return tuple(elements_of(self.root))

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(name for element in self.elements for name in element.parameter_names)

    @cached_property
    def units(self) -> Mapping[str, str]:
        """By parameter name."""
        units = (unit for element in self.elements for unit in ELEMENT_KINDS[element.kind].units)
        return dict(zip(self.parameter_names, units, strict=True))

    @cached_property
    def exponents(self) -> tuple[str, ...]:
        """The names of the parameters that lie between 0 and 1."""
        places = ((element, ELEMENT_KINDS[element.kind].exponent) for element in self.elements)
        return tuple(element.parameter_names[index] for element, index in places if index is not None)

    def check_parameters(self, parameters: Mapping[str, object], complete: bool = True) -> None:
        """Refuse a name that the circuit lacks and, if `complete`, one that is left out."""
        for name in parameters:
            if name not in self.units:
                hint = did_you_mean(name, self.parameter_names)
                raise InputError(f"the circuit {self.text} has no parameter `{name}`. {hint}")
        if complete and (missing := [name for name in self.parameter_names if name not in parameters]):
            raise InputError(f"the circuit {self.text} needs a value for {', '.join(missing)}.")

    def impedance(self, frequency_hz: ArrayLike, parameters: Mapping[str, float]) -> ComplexArray:
        """Z in ohms at each of `frequency_hz`, from the SI values of all `parameters`, by name."""
        self.check_parameters(parameters)
        s = np.asarray(2j * np.pi * np.asarray(frequency_hz, dtype=float))
        with np.errstate(divide="ignore", invalid="ignore", under="ignore"):
            return self.root.impedance(s, parameters)


_TOKEN = re.compile(r"p\s*\(|\w+|\S", re.ASCII)
_ELEMENT = re.compile(r"([A-Za-z]+)([\d_]\w*)?", re.ASCII)
_EXCERPT_RADIUS = 40


class _Parser:
    """series = part {"-" part};  part = element | "p(" series "," series {"," series} ")" """

    def __init__(self, text: str) -> None:
        self._text = text
        self._matches = _TOKEN.finditer(text)
        self._elements: list[Element] = []
        self._advance()

    def circuit(self) -> Node:
        root = self._series(depth=0)
        if self._token:
            self._fail("this `)` closes nothing." if self._token == ")" else "expected `-` here.")
        return root

    def _advance(self) -> None:
        match = next(self._matches, None)
        self._token, self._column = (match[0], match.start()) if match else ("", len(self._text))

    def _take(self, token: str) -> bool:
        if found := self._token == token:
            self._advance()
        return found

    def _series(self, depth: int) -> Node:
        parts = [self._part(depth)]
        while self._take("-"):
            parts.append(self._part(depth))
        return Series(tuple(parts)) if len(parts) > 1 else parts[0]

    def _part(self, depth: int) -> Node:
        if not (self._token.startswith("p") and self._token.endswith("(")):
            return self._element()
        if depth == MAX_NESTING:
            self._fail(f"p(...) is nested more than {MAX_NESTING} deep.")
        self._advance()
        parts = [self._series(depth + 1)]
        while self._take(","):
            parts.append(self._series(depth + 1))
        if self._token != ")":
            self._fail("expected `-`, `,` or the `)` that closes p(...) here.")
        if len(parts) == 1:
            self._fail("p(...) needs two or more branches, with commas between them.")
        self._advance()
        return Parallel(tuple(parts))

    def _element(self) -> Element:
        if not (match := _ELEMENT.fullmatch(self._token)):
            self._fail("expected an element such as R0, or p(...), here.")
        if match[1] not in ELEMENT_KINDS:
            names = "" if self._elements else f" The named circuits are {', '.join(NAMED_CIRCUITS)}."
            self._fail(f"there is no element `{match[1]:.20}`. Use {', '.join(ELEMENT_KINDS)}.{names}")
        element = Element(match[1], match[0])
        if element in self._elements:
            self._fail(f"`{element.name}` is used twice. Give each element a number of its own.")
        if len(self._elements) == MAX_ELEMENTS:
            self._fail(f"a circuit may have at most {MAX_ELEMENTS} elements.")
        self._elements.append(element)
        self._advance()
        return element

    def _fail(self, problem: str) -> NoReturn:
        start = max(self._column - _EXCERPT_RADIUS, 0)
        excerpt = self._text[start : self._column + _EXCERPT_RADIUS]
        shown = "".join(character if character.isprintable() else " " for character in excerpt)
        pointer = " " * (self._column - start) + "^"
        raise InputError(f"circuit, character {self._column + 1}: {problem}\n  {shown}\n  {pointer}")

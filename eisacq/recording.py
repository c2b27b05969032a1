"""What a run file or a vendor's file holds, in one shape for replay, export, analysis and display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from eisacq.arrays import FloatArray
from eisacq.samples import ArraySamples, Samples
from eisacq.spectrum import Labels, Spectrum

Status = Literal["running", "paused", "completed", "interrupted", "tripped", "failed"]


@dataclass(frozen=True)
class RecordedStep:
    """One executed step. A step that was paused or resumed is still one."""

    kind: str
    """A plan step's name: charge, discharge, hold, rest, eis, ohmic, dcir, temperature or prompt."""
    start_s: float
    duration_s: float
    capacity_ah: float = 0.0
    """Positive when it charged the cell."""
    end_reason: str = ""
    """Empty while the step is unfinished."""
    labels: Labels = field(default_factory=dict)
    step_id: int = 0
    """Its place in the plan or the vendor's schedule, which recurs in loops."""
    request: Mapping[str, Any] = field(default_factory=dict)
    """What the plan asked for, in SI."""
    results: Mapping[str, Any] = field(default_factory=dict)
    """Such as `resistance_ohm` for `ohmic` and `dcir`."""


@dataclass(frozen=True)
class Event:
    """Something worth knowing that is not a measurement: a trip, a gap, a prompt, a lost link."""

    time_s: float
    kind: str
    message: str
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Waveform:
    """An evenly sampled record from which impedance points were extracted."""

    time_s: float
    """When the record ended; the same as its points' `time_s`."""
    sample_period_s: float
    frequencies_hz: tuple[float, ...]
    current_a: FloatArray
    voltage_v: FloatArray
    settings: Mapping[str, Any] = field(default_factory=dict)
    """What else the estimator was told, as JSON values, so that it can extract the record again."""


@dataclass(frozen=True, eq=False)
class Recording:
    source: str
    format: str
    """`eisacq` for a run file, otherwise the name of the reader."""
    spectra: Sequence[Spectrum] = ()
    samples: Samples = field(default_factory=ArraySamples)
    steps: Sequence[RecordedStep] = ()
    events: Sequence[Event] = ()
    waveforms: Sequence[Waveform] = ()
    status: Status = "completed"
    simulated: bool = False
    started: datetime | None = None
    """In UTC for a run file. A vendor's stamp has no zone unless the file gives one."""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    """JSON values. A run file's keys are listed in docs/file-format.md."""

    @property
    def duration_s(self) -> float:
        ends = [step.start_s + step.duration_s for step in self.steps[-1:]]
        if count := len(self.samples):
            ends.append(float(self.samples.read(count - 1)["time_s"][0]))
        for spectrum in self.spectra[-1:]:
            if spectrum.time_s is not None and len(spectrum):
                ends.append(float(spectrum.time_s[-1]))
        return max([0.0, *ends])

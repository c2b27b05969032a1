name: waveform-study
description: One spectrum of a P45B with each of four waveforms, keeping the raw records
cell: molicel-p45b
record: {every: 1 s, waveforms: true}
simulation: {soc: 50 %}
steps:
  - temperature: {set: 25 °C, soak: 2 h}
  - for_each: {waveform: [sine, triangle, sawtooth, square]}
    steps:
      - eis: {from: 10 kHz, to: 0.1 Hz, points_per_decade: 3.4, amplitude: 50 mA peak, waveform: $waveform}

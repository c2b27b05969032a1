name: soc-sweep
description: 60 spectra of a P42A, at 3 rest times, 4 states of charge and 5 amplitudes
cell: {base: molicel-p42a, id: MCLI02, capacity: 4.0454 Ah}
limits: {voltage: [2.45 V, 4.25 V], current: 5 A, temperature: 45 °C}
record: {every: 1 s}
steps:
  - for_each: {rest_time: [30 min, 1 h, 2 h]}
    steps:
      - charge: {current: C/2, until: 4.2 V}
      - hold: {voltage: 4.2 V, until: C/20}
      - for_each: {soc: [80 %, 60 %, 40 %, 20 %]}
        steps:
          - discharge: {current: C/2, capacity: 20 %}
          - rest: $rest_time
          - for_each: {amplitude: [30 mA, 50 mA, 100 mA, 500 mA, 1 A]}
            steps:
              - eis: {from: 10 kHz, to: 10 mHz, points_per_decade: 10, amplitude: $amplitude}

name: amplitude-pilot
description: One sweep of a full cell at each of 18 amplitudes, to find the smallest that is quiet enough
cell: molicel-p42a
limits: {current: 5 A, temperature: 45 °C}
steps:
  - charge: {current: C/2, until: 4.2 V}
  - hold: {voltage: 4.2 V, until: C/20}
  - rest: 1 h
  - for_each:
      amplitude: [1 mA, 2 mA, 3 mA, 4 mA, 5 mA, 10 mA, 15 mA, 20 mA, 25 mA, 30 mA,
                  50 mA, 60 mA, 70 mA, 80 mA, 90 mA, 100 mA, 500 mA, 1 A]
    steps:
      - eis: {from: 20 kHz, to: 0.1 Hz, points_per_decade: 10, amplitude: $amplitude}

name: calibration
description: Sweeps a short, a 10 mΩ and a 100 mΩ standard in the fixture, for `eisacq calibrate`
cell: standard-short
simulation: {fixture: typical}
steps:
  - for_each:
      - {standard: 0 ohm, part: standard-short}
      - {standard: 10 mohm, part: standard-10mohm}
      - {standard: 100 mohm, part: standard-100mohm}
    steps:
      - prompt: {text: "Connect the $standard standard in place of the cell, without moving the leads.", cell: $part}
      - eis: {from: 5 kHz, to: 50 mHz, points_per_decade: 10, amplitude: 1 A}

name: dummy-cell
description: Four sweeps of the AC dummy cell, to measure the instrument's own scatter
cell: dummy-cell
steps:
  - repeat: 4
    as: trial
    steps:
      - eis: {from: 500 Hz, to: 10 mHz, points_per_decade: 10, amplitude: 1 µA, cycles: 12}

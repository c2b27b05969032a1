name: module-ageing
description: Cycles a 10 kWh module from cycle 300 to 500, with capacity and 11 spectra every 50 cycles
cell: module-8s5p
record: {every: 10 s}
on_link_loss: {retry: 30 min}
simulation: {age: 300}
steps:
  - for_each: {cycle: [300, 350, 400, 450]}
    steps:
      - &check-up
        repeat: 1
        steps:
          - charge: {current: 1C}
          - hold: {voltage: 33.6 V, until: C/20}
          - temperature: {set: 20 °C, soak: 24 h}
          - discharge: {current: C/20, measures_capacity: true}
          - charge: {current: 1C}
          - hold: {voltage: 33.6 V, until: C/20}
          - for_each: {soc: [100 %]}
            steps:
              - rest: 1 h
              - eis: &sweep {from: 5 kHz, to: 10 mHz, points_per_decade: 5, amplitude: 10 A}
          - for_each: {soc: [90 %, 80 %, 70 %, 60 %, 50 %, 40 %, 30 %, 20 %, 10 %, 0 %]}
            steps:
              - discharge: {current: 1C, capacity: 10 %}
              - rest: 1 h
              - eis: *sweep
      - repeat: 50
        as: cycle_in_block
        steps:
          - charge: {current: 1C}
          - discharge: {current: 1C}
  - for_each: {cycle: [500]}
    steps:
      - *check-up

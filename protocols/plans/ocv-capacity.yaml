name: ocv-capacity
description: One C/32 cycle from full, for both capacities and the OCV curve
cell: molicel-p42a
limits: {current: 5 A, temperature: 45 °C}
record: {every: 10 s}
on_link_loss: {retry: 30 min}
steps:
  - charge: {current: C/2, until: 4.2 V}
  - hold: {voltage: 4.2 V, until: C/20}
  - rest: 1 h
  - discharge: {current: C/32}
  - charge: {current: C/32}

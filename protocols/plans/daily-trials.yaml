name: daily-trials
description: Three sweeps a day for three days, to measure how repeatable a spectrum is
cell: molicel-p42a
on_link_loss: {retry: 30 min}
simulation: {soc: 50 %}
steps:
  # Add `at: "09:00"` to wait for that time of day instead of starting now.
  - daily: {days: 3}
    steps:
      - repeat: 3
        as: trial
        steps:
          - eis: {from: 500 Hz, to: 10 mHz, points_per_decade: 10, amplitude: 100 mA, cycles: 12}
          - rest: 1 h

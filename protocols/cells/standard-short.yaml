name: standard-short
description: Calibration standard, a short circuit
voltage: [-5 V, 5 V]
max_current: 30 A
model: {circuit: R0, parameters: {R0: 0}}

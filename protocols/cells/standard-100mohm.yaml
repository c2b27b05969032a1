name: standard-100mohm
description: Calibration standard, a 100 mΩ shunt
voltage: [-5 V, 5 V]
max_current: 30 A
model: {circuit: R0, parameters: {R0: 0.1}}

name: module-8s5p
description: Automotive NMC module, 8S5P, 300 Ah, 10 kWh, with eight block voltages
capacity: 300 Ah
voltage: [24 V, 33.6 V]
max_current: 600 A
blocks: 8
# An assumed curve, typical of NMC against graphite.
ocv: [[0, 3], [0.02, 3.3], [0.06, 3.44], [0.2, 3.57], [0.45, 3.67], [0.6, 3.78], [0.8, 3.97], [1, 4.187]]
model:
  # Fitted to the features in Kasper et al. (Batteries 2025, 11, 389), from new to cycle 500.
  parameters: {L0: 4.56e-7, R0: 0.00167, R1: 0.00032, C1: 7.8, R2: 6.37e-5, C2: 100,
    Ws1_0: 0.000762, Ws1_1: 60, K3_0: 0.0003, K3_1: 900}
  temperature: 20 °C
  cooling: {R2: 2, Ws1_0: 2}
  empty: {R2: 2, Ws1_0: 1.5}
  ageing: {R2: 1.62, Ws1_0: 1.214}
  fade: 1.5 %
  heating: 0.02
  thermal_time: 1 h
  noise: 100 uV
  variability:
    cell: {r_ohmic: {spread: 10 uohm}, r_d: {spread: 15 uohm}}
    trial: {r_ohmic: {spread: 3 uohm}, r_d: {spread: 3 uohm}}

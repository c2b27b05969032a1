name: bexel-158309
description: Bexel 158309 module, 4s, 32 Ah, crossing at 8.314 mΩ
capacity: 32 Ah
voltage: [12 V, 16.8 V]
max_current: 32 A
blocks: 4
model:
  # Fitted to the crossing and the 1 kHz resistance in Sheraz and Choi, "A High-Speed Measurement
  # Technique for the Ohmic Resistance of Lithium-Ion Batteries". The rest is assumed.
  parameters: {L0: 6.1482e-7, R0: 0.0077812, R1: 0.001279, C1: 0.78186,
    R2: 0.002, C2: 8, Ws1_0: 0.007, K3_0: 0.002, Ws1_1: 50, K3_1: 900}
  variability: {cell: {r_ohmic: {spread: 25 uohm}}}

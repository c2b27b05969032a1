name: samsung-18650
description: Samsung INR18650, 2.75 Ah, crossing at 51.795 mΩ
capacity: 2.75 Ah
voltage: [2.5 V, 4.2 V]
max_current: 5.5 A
model:
  # Fitted to the crossing and the 1 kHz resistance in Sheraz and Choi, "A High-Speed Measurement
  # Technique for the Ohmic Resistance of Lithium-Ion Batteries". The rest is assumed.
  parameters: {L0: 7.9853e-7, R0: 0.050354, R1: 0.0083169, C1: 0.060118,
    R2: 0.009, C2: 0.6, Ws1_0: 0.025, K3_0: 0.006, Ws1_1: 50, K3_1: 900}
  variability: {cell: {r_ohmic: {spread: 150 uohm}}}

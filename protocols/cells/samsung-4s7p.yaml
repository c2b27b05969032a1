name: samsung-4s7p
description: Samsung INR18650 pack, 4s7p, 19.95 Ah, crossing at 23.261 mΩ
capacity: 19.95 Ah
voltage: [10 V, 16.8 V]
max_current: 38 A
blocks: 4
model:
  # Fitted to the crossing and the 1 kHz resistance in Sheraz and Choi, "A High-Speed Measurement
  # Technique for the Ohmic Resistance of Lithium-Ion Batteries". The rest is assumed.
  parameters: {L0: 1.2699e-6, R0: 0.021761, R1: 0.0038318, C1: 0.18268,
    R2: 0.005, C2: 1.2, Ws1_0: 0.014, K3_0: 0.004, Ws1_1: 50, K3_1: 900}
  variability: {cell: {r_ohmic: {spread: 70 uohm}}}

name: dummy-cell
description: AC dummy cell, 3.01 kΩ ∥ 1 µF, 200 Ω and 3.01 kΩ ∥ 33 nF in series
voltage: [-5 V, 5 V]
max_current: 10 mA
model:
  circuit: R0-p(R1,C1)-p(R2,C2)
  parameters: {R0: 200, R1: 3010, C1: 3.3e-8, R2: 3010, C2: 1e-6}

description: An Arbin LBT21084 whose own ACIM steps measure the sweeps of soc-sweep
instruments:
  # The login comes from ARBIN_CTI_USERNAME and ARBIN_CTI_PASSWORD.
  cycler:
    driver: arbin
    address: "cycler-pc:9031"
    exports: //cycler-pc/exports
    # These must repeat what the steps of the host schedule say in MITS.
    acim:
      - {step: 13, from: 10 kHz, to: 10 mHz, points_per_decade: 10, amplitude: 30 mA}
      - {step: 14, from: 10 kHz, to: 10 mHz, points_per_decade: 10, amplitude: 50 mA}
      - {step: 15, from: 10 kHz, to: 10 mHz, points_per_decade: 10, amplitude: 100 mA}
      - {step: 16, from: 10 kHz, to: 10 mHz, points_per_decade: 10, amplitude: 500 mA}
      - {step: 17, from: 10 kHz, to: 10 mHz, points_per_decade: 10, amplitude: 1 A}
stations:
  A1: {dc: {instrument: cycler, channel: 1}, eis: {instrument: cycler, channel: 1}}
  A2: {dc: {instrument: cycler, channel: 2}, eis: {instrument: cycler, channel: 2}}

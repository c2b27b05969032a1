description: Sixteen Arbin LBT21084 channels for DC, which take turns on one Gamry Interface 5000P
instruments:
  # The login comes from ARBIN_CTI_USERNAME and ARBIN_CTI_PASSWORD.
  cycler: {driver: arbin, address: "cycler-pc:9031"}
  pstat: {driver: gamry, serial: "03590"}
stations:
  A1: {dc: {instrument: cycler, channel: 1}, eis: pstat}
  A2: {dc: {instrument: cycler, channel: 2}, eis: pstat}
  A3: {dc: {instrument: cycler, channel: 3}, eis: pstat}
  A4: {dc: {instrument: cycler, channel: 4}, eis: pstat}
  A5: {dc: {instrument: cycler, channel: 5}, eis: pstat}
  A6: {dc: {instrument: cycler, channel: 6}, eis: pstat}
  A7: {dc: {instrument: cycler, channel: 7}, eis: pstat}
  A8: {dc: {instrument: cycler, channel: 8}, eis: pstat}
  A9: {dc: {instrument: cycler, channel: 9}, eis: pstat}
  A10: {dc: {instrument: cycler, channel: 10}, eis: pstat}
  A11: {dc: {instrument: cycler, channel: 11}, eis: pstat}
  A12: {dc: {instrument: cycler, channel: 12}, eis: pstat}
  A13: {dc: {instrument: cycler, channel: 13}, eis: pstat}
  A14: {dc: {instrument: cycler, channel: 14}, eis: pstat}
  A15: {dc: {instrument: cycler, channel: 15}, eis: pstat}
  A16: {dc: {instrument: cycler, channel: 16}, eis: pstat}

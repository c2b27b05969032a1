description: Two-channel module tester (RP7900 SCPI), a scanner for blocks and thermocouples, and a chamber
instruments:
  tester:
    driver: module-tester
    address: "tester-1:5025"
    address_2: "tester-2:5025"
    voltage: [0 V, 200 V]
    max_current: 750 A
    watchdog: 10 s
  scanner: {driver: scanner, address: "scanner:5025"}
  chamber: {driver: espec, address: "chamber:57732"}
stations:
  M1:
    dc: {instrument: tester, channel: 1}
    eis: {instrument: tester, channel: 1}
    monitor:
      instrument: scanner
      blocks: [101, 102, 103, 104, 105, 106, 107, 108]
      thermocouples: [109, 110]
    chamber: chamber
  M2:
    dc: {instrument: tester, channel: 2}
    eis: {instrument: tester, channel: 2}
    monitor:
      instrument: scanner
      blocks: [111, 112, 113, 114, 115, 116, 117, 118]
      thermocouples: [119, 120]
    chamber: chamber

description: A Gamry Interface 5000P on one cell, with a thermocouple on a scanner
instruments:
  pstat: {driver: gamry, model: 5000P}   # add serial: "03590" if several are plugged in
  # The Gamry gives no temperature during a sweep. Without a scanner, remove this line and
  # `monitor` below: the temperature limit is then not watched.
  scanner: {driver: scanner, address: "scanner:5025"}
stations:
  A1: {dc: pstat, eis: pstat, monitor: {instrument: scanner, thermocouples: [101]}}

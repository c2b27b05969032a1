description: A Hioki BT4560 impedance meter on one cell, with a thermocouple on a scanner
instruments:
  meter: {driver: hioki-bt4560, address: COM3, baud_rate: 9600}   # or /dev/ttyACM0
  # Without a scanner, remove this line and `monitor` below: the temperature limit is then not watched.
  scanner: {driver: scanner, address: "scanner:5025"}
stations:
  A1: {eis: meter, monitor: {instrument: scanner, thermocouples: [101]}}

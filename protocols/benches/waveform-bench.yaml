description: Function generator, power amplifier and oscilloscope as one analyser, with a thermocouple
instruments:
  analyser:
    driver: waveform-bench
    generator: "USB0::0x0699::0x0353::SERIAL::INSTR"
    amplifier: "amplifier:5025"
    oscilloscope: "oscilloscope:5025"
    voltage: [-36 V, 36 V]
    max_current: 28 A
    shunt: 100 mohm
  scanner: {driver: scanner, address: "scanner:5025"}
stations:
  W1:
    eis: analyser
    monitor: {instrument: scanner, thermocouples: [101]}

name: fast-ohmic
description: The ohmic resistance of a tray of batteries, in one second each, for `eisacq grade`
cell: samsung-18650
simulation: {soc: 50 %}
steps:
  - repeat: 24
    steps:
      - prompt: {text: "Connect the next battery and scan or type its ID. No ID ends the run.", ask: battery}
      - ohmic: {amplitude: 1 A peak}

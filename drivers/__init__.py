"""Instrument drivers. eisacq finds them through the `eisacq.drivers` entry points."""

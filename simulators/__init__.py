"""Simulated cells and instruments. eisacq finds them through entry points."""

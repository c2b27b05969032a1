"""Excitation signals, and impedance from records of current and voltage."""

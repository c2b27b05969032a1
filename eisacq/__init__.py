"""Check, rehearse, run, replay and analyse battery impedance test plans."""

"""Plans, cells and benches: reading them, and checking one against the others."""

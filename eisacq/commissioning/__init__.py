"""Work on instruments outside a run: probing them, exercising them, and serving their simulators."""

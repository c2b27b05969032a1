"""How a simulated source and digitiser fall short of the ideal."""

from eisacq.fields import Model


class Imperfections(Model):
    """The `simulation.hardware` section of a plan."""

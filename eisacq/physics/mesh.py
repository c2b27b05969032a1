"""The finite volumes of the model."""

from itertools import pairwise
from typing import Any

import numpy as np

from eisacq.physics.backend import load_pybamm

MESH = {"x_n": 6, "x_s": 3, "x_p": 6} | dict.fromkeys(
    ("r_n", "r_p", "r_n_prim", "r_n_sec", "r_p_prim", "r_p_sec"), 6
)
LAYERS = ("negative electrode", "separator", "positive electrode")


def stretching_meshes(values: Any) -> dict[str, Any]:
    """For layers whose thickness is an input, and at first as in the `pybamm.ParameterValues`."""
    pybamm = load_pybamm()

    class Stretching(pybamm.SymbolicUniform1DSubMesh):  # type: ignore[name-defined, misc]
        """PyBaMM's own runs from 0 to 1 in each layer, which skews the averages where two layers meet."""

        def __init__(self, limits: Any, counts: Any, start_m: float, end_m: float) -> None:
            super().__init__(limits, counts)
            self.edges = np.linspace(start_m, end_m, self.npts + 1)
            self.nodes = (self.edges[1:] + self.edges[:-1]) / 2
            self.d_edges, self.d_nodes = np.diff(self.edges), np.diff(self.nodes)
            self.length /= end_m - start_m
            self.min -= start_m * self.length

    edges_m = np.cumsum([0, *(values[f"{layer.capitalize()} thickness [m]"] for layer in LAYERS)]).tolist()
    return {
        layer: pybamm.MeshGenerator(Stretching, {"start_m": start_m, "end_m": end_m})
        for layer, (start_m, end_m) in zip(LAYERS, pairwise(edges_m), strict=True)
    }

"""The electrochemical (P2D) model and its studies. All but balancing need the `physics` extra."""

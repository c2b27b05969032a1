"""Runs plans: steps, supervision, recovery, and the stream of records that results."""

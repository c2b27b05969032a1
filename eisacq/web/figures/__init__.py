"""Each figure and table, defined once as data for the dashboard, the report and `plot`."""

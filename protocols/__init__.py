"""Built-in plans, cells and benches, as YAML files."""

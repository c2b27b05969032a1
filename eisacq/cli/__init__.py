"""The `eisacq` command: one module for each subcommand."""

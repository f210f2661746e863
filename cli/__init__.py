"""The `hgpmpc` command: parses and prints, nothing else."""

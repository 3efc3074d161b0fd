"""The `mlh` command."""

"""The `ideleg` command."""

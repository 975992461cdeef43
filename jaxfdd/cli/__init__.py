"""The `jaxfdd` command: one thin file per sub-command."""

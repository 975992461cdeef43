"""What can be detected and isolated, before there are any data: `check`."""

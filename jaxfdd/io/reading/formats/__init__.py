"""The binary formats of recorders and simulators. Each has a file that lists its channels, through its own library."""

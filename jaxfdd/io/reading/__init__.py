"""The steps from a file or a stream to times and values: sources, shape, places, rows, layout, values, stamps."""

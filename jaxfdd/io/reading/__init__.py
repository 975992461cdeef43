"""The steps from a file or stream to times and values: sources, text, shape, headers, places, layout, values, stamps."""

"""The steps from a file or stream to times and values: text, tables, headers, places, layout, values, stamps."""

"""The report that every command writes: a verdict, a map, tables, and charts through time."""

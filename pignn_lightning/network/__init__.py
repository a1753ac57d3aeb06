"""Water networks: the value, its readers, and the named and synthetic networks."""

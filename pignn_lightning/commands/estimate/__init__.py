"""The command `pignn estimate`."""

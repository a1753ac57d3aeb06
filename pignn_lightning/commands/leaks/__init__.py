"""The command `pignn leaks`."""

"""The command `pignn predict`."""

"""The command `pignn calibrate`."""

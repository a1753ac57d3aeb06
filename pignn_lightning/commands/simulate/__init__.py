"""The command `pignn simulate`."""

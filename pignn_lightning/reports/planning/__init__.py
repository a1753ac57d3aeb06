"""The pages of `pignn fireflow`, `pignn criticality` and `pignn design`, each in the file of that name."""

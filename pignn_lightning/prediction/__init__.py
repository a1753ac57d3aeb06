"""The parts of the `predict` command: tables in, tables out, and the job between them."""

"""The docs' tables, each a function of the committed results."""

"""One script for each table and figure in the docs. Run them from the top of the checkout."""

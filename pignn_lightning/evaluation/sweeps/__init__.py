"""Reading the runs of a sweep, and making a table of them."""

"""Files in and out: EPANET's input files, and tables."""

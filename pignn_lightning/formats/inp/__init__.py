"""Networks from outside: input files through EPANET's parser, WNTR models, and the published ones."""

"""Records with known leaks, from EPANET, and the scoring of alarms against them."""

"""The parts of the replay: random towns, EPANET on them, and the checks of each study."""

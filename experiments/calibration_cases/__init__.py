"""The parts of the calibration experiment."""

"""Finding leaks in a record of measurements. `watch` has the outline of the method."""

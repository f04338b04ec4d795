"""Running a method: compiled chunks of steps, refinement of the time grid, and the driver."""

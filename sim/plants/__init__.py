"""The simulated robots that a controller is flown against."""

"""The wider search: scanning an objective on the scales of the data, and climbing again from promising points."""

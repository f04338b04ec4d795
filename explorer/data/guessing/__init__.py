"""Weighing the columns of a table as candidates for each role."""

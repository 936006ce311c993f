"""Graphs: the type, and a reader for each form that they come in."""

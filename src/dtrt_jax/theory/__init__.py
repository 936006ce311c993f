"""Answers without sampling: the master equation at finite N, and the mean-field limit."""

"""Answers without sampling: the master equation at finite N, and the mean-field limit.

`solve` begins in `master.py`, and `mean_field` in `mean_field.py`.
"""

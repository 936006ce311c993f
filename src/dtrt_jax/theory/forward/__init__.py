"""`solve` with periods: the distribution of the high count, carried forward through every switch.

`grid.py` sends columns along the legs that `schedule.py` lays out, and `readings.py` turns its
distributions into variables. `branches.py` lets columns share the history that they have in common.
`passages.py` carries distributions through time, with the matrices of `strips.py` or else by
`inversion.py`. `ending.py` adds the time after the last switch, where t_max is infinite.
"""

"""`solve` with periods: the distribution of the high count, carried forward through every switch.

`grid.py` turns columns into variables, and `branches.py` lets columns share the history that they
have in common. `passages.py` carries distributions through time, with the matrices of `strips.py`
or else by `inversion.py`. `ending.py` adds the time after the last switch, where t_max is infinite.
"""

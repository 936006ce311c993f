"""The mean field of an infinite population in which agents differ.

A *kind* is the agents who have the same degree, faction and chances to flip. With the degrees 3
and 6, and educated agents among both, there are four: the educated and the others of each degree.
The equations know nothing else of a society.

`grid.py` sorts agents into kinds and points into batches, `equations.py` and `well_mixed.py` state
the equations, and `steps.py` takes one step. `integrator.py` follows them through time, and
`switched.py` does so through periods.
"""

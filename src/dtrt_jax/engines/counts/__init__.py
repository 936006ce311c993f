"""The counts engine: interchangeable agents, one opinion change per step.

The state is the number of high agents, in each class of adamancy if there are several. One
geometric draw counts the idle updates before the next change, so the run has exactly the
distribution of the update-by-update process.
"""

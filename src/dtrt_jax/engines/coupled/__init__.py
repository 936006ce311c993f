"""The coupled engine: 32 runs on a network in each machine word.

The runs of one seed and realization share who is picked, the uniform that decides, and the order
of placement. So one read of a neighbour serves them all, and they differ only in their bits.
"""

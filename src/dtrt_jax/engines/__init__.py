"""The engines. Each holds all that is particular to it, behind `base.Engine`."""

# Name: the module whose `ENGINE` it is. They load on first use, since JAX takes a second to.
# `auto` takes the first that volunteers.
ENGINES = {"counts": ".counts.engine", "agents": ".agents.engine", "coupled": ".coupled.engine"}
# Of that choice. Stored work keeps its edition, and so its engines. In the first, `counts` served
# no spread of adamancy.
EDITION = 2

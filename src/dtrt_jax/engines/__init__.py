"""The engines. Each holds all that is particular to it, behind `base.Engine`."""

# Name: the module whose `ENGINE` it is. They load on first use, since JAX takes a second to.
# `auto` takes the first that volunteers.
ENGINES = {"counts": ".counts", "agents": ".agents.engine"}

"""What the process is: parameters, the rule, group sizes, rates, networks. No JAX."""

"""What the process is: the rule, group sizes, a society, exact rates. No text, files or JAX."""

"""What the user asked for: the table of parameters, reading values, limits, the grid."""

"""The Dataset, its phases, the critical fraction, and files."""

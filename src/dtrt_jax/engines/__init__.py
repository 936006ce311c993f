"""The engines, which step runs: a folder for each, behind `base.Engine`, and what they share."""

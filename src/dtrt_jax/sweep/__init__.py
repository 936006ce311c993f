"""From a grid to batches, over devices, and back to sums."""

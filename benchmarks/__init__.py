"""Long studies of speed and accuracy. Run one as `scripts/benchmark NAME`."""

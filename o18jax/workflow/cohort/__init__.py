"""Many runs: one restartable task each, then one merge."""

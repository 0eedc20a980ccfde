"""The default model: it calibrates itself on the run, and allows for missing and spoilt peaks."""

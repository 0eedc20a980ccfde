"""The one owner of an output folder. Nothing else in o18jax creates, replaces or removes an output."""

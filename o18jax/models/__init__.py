"""The models, each written as its equations. `o18jax.model_table` lists them."""

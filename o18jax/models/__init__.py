"""The models, each written as its equations. `table.MODELS` names them."""

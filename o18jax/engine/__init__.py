"""Batched numerics that know no chemistry. On the device, the batch axis is always last."""

"""A batched tape and a device in, torch tensors out."""

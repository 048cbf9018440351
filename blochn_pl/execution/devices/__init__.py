"""The user's device: what kind it is, and how it is made, copied and saved."""

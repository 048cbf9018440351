"""The maths of the sphere model. No gates."""

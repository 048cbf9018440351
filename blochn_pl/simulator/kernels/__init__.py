"""What applies gates to states, and takes their gradients."""

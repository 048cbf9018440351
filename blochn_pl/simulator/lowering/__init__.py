"""From PennyLane's operations to elementary gates and their angles."""

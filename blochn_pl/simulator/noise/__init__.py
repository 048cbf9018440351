"""Mixed states, as their real coefficients in the Pauli basis."""

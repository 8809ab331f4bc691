"""What a user states: boundary conditions, data and equations, checked and traced."""

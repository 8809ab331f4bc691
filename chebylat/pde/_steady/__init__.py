"""`solve` and `solve_equation`, and the compiled program that both run."""

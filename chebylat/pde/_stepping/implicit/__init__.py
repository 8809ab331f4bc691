"""The implicit stepper, for any rate and mass.

`setup` builds the `stepper`, or with constraints the `constrained` one. Its `runge_kutta` method
solves each `stage`, which the `resolvent` preconditions.
"""

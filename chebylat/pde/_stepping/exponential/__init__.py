"""The exponential stepper, for a stiff part that is given as `linear`.

It has a discretisation of its own, the `eigenspace`: `fourier` waves along periodic axes, and
eigenfunctions between `walls`. `setup` builds the `stepper`, which takes `krogstad`'s steps.
"""

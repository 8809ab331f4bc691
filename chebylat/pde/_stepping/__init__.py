"""`evolve`. A call passes through these in turn:

evolve         traces the `problem`, and checks the `schedule` of times
solver         the compiled program, which sets up a stepper: `implicit/` or `exponential/`
switches       finds the data that switch on an output time
derivatives    integrates, and for a derivative steps again on the same mesh
attempts       the check at each output time, and tighter attempts until it passes
progress       the same loops on the host, for an eager call that reports
control        accepts or rejects each step, and chooses the next
trial          one step, whole and in halves, with its `tangents`, `pulses` and `rounding`
dynamics       what all those ask of a stepper
"""

"""The compiled programs, which join a discretisation, a preconditioner, an iteration and checks."""

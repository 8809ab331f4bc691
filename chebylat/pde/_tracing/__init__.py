"""What a user states: boundary conditions, data and equations, checked and traced.

`boundary` and `data` put conditions and coefficients on a grid. An equation is traced anew on every
call, since what it closes over may have changed, and takes this way:

    program      traces a Python function, and makes it an argument of a compiled solver
    translation  parts the jaxpr into code, which keys the compilation, and numbers, which are data
    code         is that code, and runs it
    dependence   finds which derivatives of u each entry of the result reads, and whether it reads t
    products     drops the terms that have a constant factor of zero
    sums         runs the code on sums of those derivatives, such as a Laplacian
    float_range  finds a coefficient that float32 cannot hold
    equation     puts these together, for the solvers
"""

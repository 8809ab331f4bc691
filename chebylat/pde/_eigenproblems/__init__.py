"""`eigenmodes`.

lowest     a self-adjoint problem's lowest modes, by `eigenpairs` or `lobpcg`
nearest    any problem's modes near a number: `eigentriples` runs `shift_invert` on `shifted`
pencil     the operator and its mass, whose faults `checks` finds
"""

"""The code that bends JAX: primitives, sharding, compiling, and what keeps XLA fast.

It holds no mathematics of lattices. It relies on JAX's extension interfaces, so test it first on a
new JAX.

    arrays            small operations, in the forms that XLA runs best
    programs          `jit`, with a bound on the programs that are kept
    sharding          the same under every kind of mesh; `compiling` shortens the wait
    chunks, shards    loops over parts of an array, and parts that each device owns
    fusion            bounds on what XLA fuses
    evaluation        one call of the evaluation primitive, whose rules are in `evaluation_rules`
    rearranging       a gather whose transpose is a gather
    fourier           an FFT that keeps a sharded batch in place
    processes         checks of arrays that span several processes
    internals         JAX's private names, looked up late
"""

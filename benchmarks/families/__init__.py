"""The problem families. Each is a module with the same functions, of which only `solve` uses JAX.

draw(..., seed)              the data: a named tuple of NumPy arrays
solve(data, **options)       the problem as a user would state it for fbhf-jax
objective(data, x)           with indicator terms counted as 0
violation(data, x)           the largest, in the units of the problem
lower_bound(data, x, u, v)   on the optimum, by weak duality: valid for any arguments, and tight at a solution
"""

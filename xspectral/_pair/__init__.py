"""Two records, on the solvers of one."""

name: exact
tol: 1.0e-6  # relative duality gap
max_iter: 3000
warm_start: false  # true is faster in a sweep, but results then depend on job order within tol

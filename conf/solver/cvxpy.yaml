name: cvxpy
tol: 1.0e-6  # warn if the relative duality gap ends above this
backend: CLARABEL

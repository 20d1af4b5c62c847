name: gd
# For linear and rbf:
step: accelerated  # or polyak, the step in the paper
tol: 1.0e-4  # stop at this relative duality gap
steps_per_epoch: 100

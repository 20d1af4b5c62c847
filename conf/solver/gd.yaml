name: gd
curve: true  # predict the errors at every logged step; false saves the time
keep: last  # or predicted: the logged step whose predicted objective is best
# For linear and rbf:
step: accelerated  # or polyak, the step in the paper
tol: 1.0e-4  # stop at this relative duality gap
steps_per_epoch: 100

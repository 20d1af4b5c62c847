name: gmm
counts: [5, 50, 100, 200]  # null follows the profile, with one class for each signal
signals: 0.5  # one number, or one for each class
dim: 100000
gram: null  # inner products of the class means, in place of signals
profile: exponential
n_max: 200
ratio: 40
classes: null
test_counts: 2000  # a class, for rbf; a linear predictor's test error is computed exactly
seed: ${seed}

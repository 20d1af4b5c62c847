# A Gaussian mixture, which by default is the paper's.
name: gmm
# The training examples of each class. Null follows the profile, with a class for each signal.
counts: [5, 50, 100, 200]
signals: 0.5  # The classes' signals, or one for all. The paper's run from 0.1 (hard) to 2 (easy).
dim: 100000  # The dimension.
gram: null  # The inner products of the class means, in place of signals.
spectrum: 0.0  # The noise's eigenvalues: an exponent a for j^-a, or a list of dim values. The paper's are equal.
noise: 1.0  # The classes' noise deviations, or one for all, as multiples of the paper's.
profile: exponential  # How class sizes fall if counts is null: exponential, modified or step.
n_max: 200  # The size of the profile's largest class.
ratio: 40  # The size of the profile's largest class over that of its smallest.
classes: null  # The only classes to keep, by index. Null keeps all.
test_counts: 2000  # The test examples of a class under rbf. A linear model's test error is computed exactly.
seed: ${seed}  # The seed of the training set.

# @package dataset
counts: null  # training examples of each class; null follows the profile
profile: exponential  # exponential, modified, step or all
n_max: 500
ratio: 100
classes: null  # keep only these, by name or index
test_counts: null  # one number, or one for each class; null is the whole test set
label_noise: null  # the share of training labels to replace at random
unlabelled: none  # rest also learns from the training examples that the profile left out, without their labels
seed: ${seed}

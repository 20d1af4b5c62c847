name: linear
rho: .inf  # bias penalty; inf is no bias
ridge: 0.0
rank: auto  # full holds the kernel matrix; low solves on the features, as exactly

name: linear
rho: .inf  # bias penalty; inf is no bias
ridge: 0.0

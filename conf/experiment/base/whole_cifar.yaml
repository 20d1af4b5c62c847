# @package _global_
# The literature's largest class has 5,000 images in CIFAR-10-LT, and 500 in CIFAR-100-LT.
dataset:
  n_max: ${tailmargin_lookup:${oc.select:dataset.name},{cifar10:5000,cifar_lt:5000},500}

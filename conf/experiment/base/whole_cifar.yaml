# @package _global_
# The literature's largest class has 5,000 images in CIFAR-10-LT, and 500 in CIFAR-100-LT. The digits are fewer.
dataset:
  n_max: ${tailmargin_lookup:${oc.select:dataset.name},{cifar10:5000,cifar_lt:5000,digits:100},500}

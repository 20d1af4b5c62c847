defaults:
  - base/adjusted
  - _self_

name: ma
choose_method: true

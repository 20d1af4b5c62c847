defaults:
  - base/adjusted
  - _self_

name: ma

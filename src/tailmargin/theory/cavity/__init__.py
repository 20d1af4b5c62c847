"""The full theory: the cavity equations of a Gaussian mixture (Loureiro et al. 2021), which hold in any dimension."""

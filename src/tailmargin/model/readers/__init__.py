"""The part of a model that turns inputs into features. There is one reader for each kind of input."""

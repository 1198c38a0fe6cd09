"""The CVXPY front end. `model` is the way in; `rules` has a rule for each atom."""

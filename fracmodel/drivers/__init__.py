"""Methods that call solvers: branch and bound, sign tests, re-reading."""

"""One quadratic constraint or none, plus linear equalities, where the S-lemma is exact."""

"""The second reading: solve again in better coordinates where rounding leaves a doubt."""

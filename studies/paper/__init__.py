"""The experiments of Jorgensen and Johnson's paper. `python -m studies.reproduce` runs them."""

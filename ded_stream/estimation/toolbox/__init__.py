"""The methods of Jorgensen and Johnson's paper, in plain batched NumPy. See docs/toolbox.md."""

"""What is done to the runs before the fit, and the way back."""

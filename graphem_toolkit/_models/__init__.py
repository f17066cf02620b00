"""The models that the toolkit registers."""

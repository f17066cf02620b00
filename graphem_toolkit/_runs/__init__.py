"""From a table to checked runs of numbers."""

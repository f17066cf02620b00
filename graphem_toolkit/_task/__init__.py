"""From settings and runs to what all the fits share."""

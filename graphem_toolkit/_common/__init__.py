"""What every stage uses: safe writes, progress, workers and wording."""

"""What every stage uses: safe writes, progress, workers, wording, and plugins as text."""

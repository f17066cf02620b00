"""The scikit-learn estimators, and the pipeline below them, which needs no scikit-learn."""

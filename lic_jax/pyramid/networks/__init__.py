"""The float networks of `pyramid`, which training and effort run."""

"""The paper's robust one-step estimator, compiled."""

"""The linear algebra that both models use."""

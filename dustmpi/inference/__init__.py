"""What a fit gives, and how predictions of stars left out judge a model."""

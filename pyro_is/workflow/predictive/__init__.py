"""What each site of a model gets in a prediction."""

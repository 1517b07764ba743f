"""From the user's options and data to a fitted model."""

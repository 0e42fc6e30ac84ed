"""What the models return, and how a failure reaches the user."""

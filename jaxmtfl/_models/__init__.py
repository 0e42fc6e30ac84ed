"""The public model calls, composed from the layers above."""

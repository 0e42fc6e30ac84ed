"""The engine for penalties that couple the tasks, and for users' own functions."""

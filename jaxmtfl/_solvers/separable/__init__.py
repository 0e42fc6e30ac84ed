"""The solver of penalties that leave the tasks independent: proximal Newton on working sets."""

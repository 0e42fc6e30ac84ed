"""What a solver may ask of a loss, a penalty and a design."""

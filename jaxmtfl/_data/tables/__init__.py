"""Tables of any library, with their names, text and task labels."""

"""Reading named columns and task labels, for the pandas and scikit-learn edges."""

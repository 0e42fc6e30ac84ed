"""PLINK files, and matching their samples and variants."""

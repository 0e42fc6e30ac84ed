"""The engine for problems that split by task: Newton steps on working sets, under an ℓ1 penalty."""

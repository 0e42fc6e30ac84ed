"""Problems, data and independent answers, which the tests and the benchmarks both use."""

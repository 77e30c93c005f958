"""The experiments of "The Bayesian Bridge" (docs/paper.md), and studies of jbridge's answers.

The benchmarks import their data and their harness from here. Nothing here imports a benchmark.
"""

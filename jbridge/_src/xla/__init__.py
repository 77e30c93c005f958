"""What it takes to make JAX and XLA compile and run our programs fast."""

"""Arrays only: error models, solvers, criteria and the choice of penalties."""

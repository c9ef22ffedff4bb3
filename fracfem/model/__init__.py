"""What is solved: domain, derivative, data, measures, boundary conditions and the problem."""

"""The system of equations in time, as the integrators see it."""

"""From a problem to its semidiscrete system `M φ(∂_t)(u − u₀) + K u = b(t)`."""

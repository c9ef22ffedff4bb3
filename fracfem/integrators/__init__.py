"""The semidiscrete system through time. No UFL, no meshes."""

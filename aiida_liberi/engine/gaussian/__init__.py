"""Three-centre integrals of Gaussians, analytically."""

"""3D basis pursuit denoising."""

"""Posteriors with discrete latents that cannot be summed out cheaply, or with sites that vary."""

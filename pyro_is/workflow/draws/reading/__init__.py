"""Reading draws as other samplers and libraries leave them."""

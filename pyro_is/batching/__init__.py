"""A function of one draw, applied to many."""

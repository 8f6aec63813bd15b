"""The loops that all methods share: tempering, searching, refitting, and running chains."""

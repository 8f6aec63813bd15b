"""The stages behind `RareEventSampler`."""

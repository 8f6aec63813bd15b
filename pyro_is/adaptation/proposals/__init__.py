"""The families of proposals that the stages fit."""

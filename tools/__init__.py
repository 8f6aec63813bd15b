"""What builds the manual and tries a release. It is no part of the package."""

"""The methods for the shapes that are recognised. They propose; `certify` decides."""

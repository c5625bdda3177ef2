"""How the integral along a sightline becomes a sum."""

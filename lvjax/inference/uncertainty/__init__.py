"""How far a fit can be trusted: bands, profiles, bootstraps and hold-out errors."""

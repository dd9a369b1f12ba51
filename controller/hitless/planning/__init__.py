"""Pure functions from a problem to a schedule, and the verifier that checks them."""

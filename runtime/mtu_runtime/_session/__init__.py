"""Engine and Session, and the choice of a back end for them."""

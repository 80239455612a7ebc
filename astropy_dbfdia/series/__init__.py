"""Many frames of one field: a reference, and a light curve for every star."""

"""JADE-iALM, the method of the paper: the four updates, their loop and the ESPRIT head."""

"""JADE-iALM, the method of the paper: Focus, the four updates and the ESPRIT head."""

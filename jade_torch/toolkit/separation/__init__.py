"""Each source's own signal, from beams that follow the estimates."""

"""The signal model: directions, arrays, their response, simulated scenes and the bound."""

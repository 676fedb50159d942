"""The methods that JADE-iALM is compared with."""

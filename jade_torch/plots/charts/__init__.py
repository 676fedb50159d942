"""The ways to lay the sky on a page. `choice` picks one for the array's shape."""

"""Every method behind one call, and the amplitudes and error bars of what it finds."""

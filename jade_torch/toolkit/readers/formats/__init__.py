"""One module for each file format; `registry.FORMATS` lists them."""

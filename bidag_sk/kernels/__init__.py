"""What compiled code is made of: decorators, its cache, pointers, functions and chance."""

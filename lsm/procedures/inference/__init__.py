"""How sure the values are: influence functions, intervals and overlap."""

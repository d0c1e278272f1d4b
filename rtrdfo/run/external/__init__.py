"""Problems whose objective is a program, and the files that describe them."""

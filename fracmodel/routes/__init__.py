"""One route for each class of problem, from a program to a judged outcome."""

"""What a model is: the expression graph, its views as quadratics, options, results and errors."""

name: widths  # POD and greedy: the error against n

defaults: [python]
factory: outside_program.py:Fin
files: [fin_program.py]

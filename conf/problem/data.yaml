name: data             # your existing results
snapshots: ???         # one file of many snapshots; or a pattern or folder of files, each a snapshot or a run
field: null            # the array or field to read, where a file has several; or a list of them
location: null         # points or cells, for a name that is on both; null: points, with a note
times: null            # the instants to keep of each run: last, or [start, end]; null: all
layout: rows           # a snapshot is one of the array's rows, or columns; runs: each file is a run, in rows
weights: null          # {field: weight} in the product; null: balanced, so that units do not matter
parameters: null       # a table with a row for each snapshot, or for each run
inner_product: null    # a matrix, or weights in the grid's shape; null: Euclidean, unless product=l2
coordinates: null      # N × d, where the files carry no mesh
test_snapshots: null   # unseen results; null: keep test.size of the snapshots apart
test_parameters: null  # the table for those

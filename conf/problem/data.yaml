name: data             # your existing results
snapshots: ???         # one file of many snapshots, or a pattern or folder of one each
field: null            # the array or field to read, where a file has several
layout: rows           # a snapshot is one of the file's rows, or one of its columns
parameters: null       # a table with a row for each snapshot
inner_product: null    # a matrix or a vector of weights; null: Euclidean, unless product=l2
coordinates: null      # N × d, where the files carry no mesh
test_snapshots: null   # unseen results; null: keep test.size of the snapshots apart
test_parameters: null  # the table for those

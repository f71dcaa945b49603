name: snapshots  # fill the train and test stores, reusing what is there

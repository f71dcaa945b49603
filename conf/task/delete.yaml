name: delete  # delete the stores or kept bases that `delete` names

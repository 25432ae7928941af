"""The steps from the shares that the ranks have of a description to the simplices of each rank."""

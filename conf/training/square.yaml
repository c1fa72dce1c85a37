# For two parameters: points along each.
points: ${scaled:40,12}
shots: ${scaled:200,200}

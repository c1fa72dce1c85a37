# Close points, for a response with many fringes.
points: ${scaled:1500,100}
shots: ${scaled:50,50}

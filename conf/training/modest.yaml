# Points along each parameter, and shots at each point and setting.
points: ${scaled:200,60}
shots: ${scaled:100,100}

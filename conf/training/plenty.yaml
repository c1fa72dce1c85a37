# Points along each parameter, and shots at each point and setting.
points: ${scaled:1000,100}
shots: ${scaled:1000,300}

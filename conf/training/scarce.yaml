# Points along each parameter, and shots at each point and setting.
points: ${scaled:100,30}
shots: ${scaled:20,20}

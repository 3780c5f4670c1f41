"""The coefficients of RODAS, a Rosenbrock method of order 4 with an interpolant of order 3.

From Hairer and Wanner, Solving Ordinary Differential Equations II, section VI.4.

With the Jacobian J and the step h, stage i solves one linear system for k[i]:

    (I/(GAMMA*h) - J) k[i] = f(t + NODES[i]*h, y + sum(A[i][j]*k[j])) + sum(C[i][j]*k[j])/h
                             + BY_TIME[i]*h*df/dt

The new state is that of the last stage plus the last k, which is also the estimate of the error.
DENSE has the weights of the stages in the interpolant's quadratic and cubic terms.

The error estimate holds for the end of a step. A very stiff compartment is right there whatever
the step, so the stepper also measures how well the interpolant obeys the equations inside it.
"""

# The share of a step at which the interpolant is checked. Half-way its leading error is zero.
CHECKED = 0.2
# df/dt is a forward difference over this share of the step.
TIME_DIFFERENCE = 1e-5
GAMMA = 0.25
NODES = (0, 0.386, 0.21, 0.63, 1, 1)
BY_TIME = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1),
)
C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)

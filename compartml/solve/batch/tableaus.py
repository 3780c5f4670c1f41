"""The coefficients of two methods for many runs at once. The tests measure the order of each.

Both back ends use the explicit one. The stiff one is native code's; numpy's is in rodas.py.

Explicit. Tsitouras (2011), Runge-Kutta pairs of order 5(4) satisfying only the first column
simplifying assumption. With the step h, stage i is the derivative

    k[i] = f(t + nodes[i]*h, y + h*sum(stages[i][j]*k[j]))

The last stage is taken at the new state, so it is also the first stage of the next step.

Stiff. Steinebach's Rodas5P (2023), a Rosenbrock method of order 5 with an interpolant of order 4.
With the Jacobian J, stage i solves one linear system:

    (I/(gamma*h) - J) k[i] = f(t + nodes[i]*h, y + sum(stages[i][j]*k[j]))
                             + sum(carried[i][j]*k[j])/h + by_time[i]*h*df/dt

The new state is that of the last stage plus the last k, which is also the estimate of the error.
"""

from __future__ import annotations

from typing import NamedTuple

Weights = tuple[float, ...]


class ExplicitTableau(NamedTuple):
    nodes: Weights
    stages: tuple[Weights, ...]
    # The weights of the stages in the estimate of the error.
    error: Weights
    # Their weights in the interpolant's terms in x, x^2, x^3 and x^4, at the share x of the step.
    dense: tuple[Weights, ...]


class RosenbrockTableau(NamedTuple):
    gamma: float
    nodes: Weights
    stages: tuple[Weights, ...]
    carried: tuple[Weights, ...]
    by_time: Weights
    # The weights of the stages in a, b and c, where at the share x of the step the interpolant is
    # the straight line plus x*(1 - x)*(a + b*x + c*x^2).
    dense: tuple[Weights, ...]


# fmt: off
TSITOURAS = ExplicitTableau(
    nodes=(0, 0.161, 0.327, 0.9, 0.9800255409045097, 1, 1),
    stages=(
        (),
        (0.161,),
        (-0.008480655492356989, 0.335480655492357),
        (2.897153057105493, -6.359448489975075, 4.3622954328695815),
        (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
        (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
         -0.028269050394068383),
        (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
         2.324710524099774),
    ),
    error=(
        -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995,
        -0.1447110071732629, 0.5823571654525552, -0.45808210592918697, 1 / 66,
    ),
    dense=(
        (1,),
        (-2.763706197274826, 0.1317, 3.9302962368947516, -12.411077166933676, 37.50931341651104,
         -27.896526289197286, 1.5),
        (2.9132554618219126, -0.2234, -5.941033872131505, 30.33818863028232, -88.1789048947664,
         65.09189467479366, -4),
        (-1.0530884977290216, 0.1017, 2.490627285651253, -16.548102889244902, 47.37952196281928,
         -34.87065786149661, 2.5),
    ),
)

_SIXTH_STAGE = (
    -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
    0.030198172008377946,
)
RODAS5P = RosenbrockTableau(
    gamma=0.21193756319429014,
    nodes=(0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
           1, 1, 1),
    stages=(
        (),
        (3,),
        (2.849394379747939, 0.45842242204463923),
        (-6.954028509809101, 2.489845061869568, -10.358996098473584),
        (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
        _SIXTH_STAGE,
        (*_SIXTH_STAGE, 1),
        (*_SIXTH_STAGE, 1, 1),
    ),
    carried=(
        (),
        (-14.155112264123755,),
        (-17.97296035885952, -2.859693295451294),
        (147.12150275711716, -1.41221402718213, 71.68940251302358),
        (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
        (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
         -0.6610691825249471),
        (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
         -19.097331116725623, -28.087943162872662),
        (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
         -40.06618937091002, -54.66780262877968, -9.48861652309627),
    ),
    by_time=(0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
             2.325825639765069, 0, 0, 0),
    dense=(
        (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
         0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
        (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
         20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
        (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
         -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
    ),
)
# fmt: on

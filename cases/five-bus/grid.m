function mpc = grid
% Five buses with the layout of Agwa, Hassan, Matter and Eisawy (2020), and assumed electrical data.
% README.md says where the figures come from.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.keep_bus_numbers = 1;  % For gridrel: buses and loads have the bus numbers as their indices.

mpc.bus = [
% bus  type  Pd  Qd  Gs  Bs  area  Vm  Va  baseKV  zone  Vmax  Vmin
    1     3  40  10   0   0     1   1   0     132     1  1.05  0.95;
    2     2  30   8   0   0     1   1   0     132     1  1.05  0.95;
    3     2  30   8   0   0     1   1   0     132     1  1.05  0.95;
    4     1  70  20   0   0     1   1   0     132     1  1.05  0.95;
    5     1  45  22   0   0     1   1   0     132     1  1.05  0.95;
];

mpc.gen = [
% bus  Pg  Qg  Qmax  Qmin    Vg  mBase  status  Pmax  Pmin
    1   0   0   120   -60  1.02    100       1   200     0;
    2  70   0    60   -30  1.02    100       1   120     0;
    3  50   0    60   -30  1.02    100       1   100     0;
    5  10   0     5    -5     1    100       1    20     0;
];

mpc.branch = [
% from  to     r     x     b  rateA  rateB  rateC  ratio  angle  status  angmin  angmax
     1   2  0.02  0.08  0.02    100      0      0      0      0       1    -360     360;
     1   2  0.02  0.08  0.02    100      0      0      0      0       1    -360     360;
     1   3  0.03  0.12  0.03    100      0      0      0      0       1    -360     360;
     1   4  0.04  0.16  0.04    100      0      0      0      0       1    -360     360;
     1   5  0.08   0.3  0.03     60      0      0      0      0       1    -360     360;
     2   3  0.03  0.12  0.03    100      0      0      0      0       1    -360     360;
     2   4  0.02  0.08  0.02     30      0      0      0      0       1    -360     360;
     3   4  0.04  0.16  0.04    100      0      0      0      0       1    -360     360;
];

mpc.gen_name = {'G1'; 'G2'; 'G3'; 'G5'};
mpc.branch_name = {'1-2 a'; '1-2 b'; '1-3'; '1-4'; '1-5'; '2-3'; '2-4'; '3-4'};

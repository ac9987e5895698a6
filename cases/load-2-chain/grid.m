function mpc = grid
% G1 feeds bus B1, line L4 joins B1 to B2, and G2 and the load are on B2.
% README.md says where the figures come from.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.keep_bus_numbers = 1;  % For gridrel: buses and loads have the bus numbers as their indices.

mpc.bus = [
% bus  type  Pd  Qd  Gs  Bs  area  Vm  Va  baseKV  zone  Vmax  Vmin
    1     3   0   0   0   0     1   1   0     132     1  1.05  0.95;
    2     2  20   5   0   0     1   1   0     132     1  1.05  0.95;
];

mpc.gen = [
% bus  Pg  Qg  Qmax  Qmin    Vg  mBase  status  Pmax  Pmin
    1   0   0    50   -50  1.02    100       1   100     0;
    2  10   0    50   -50  1.01    100       1   100     0;
];

mpc.branch = [
% from  to     r     x     b  rateA  rateB  rateC  ratio  angle  status  angmin  angmax
     1   2  0.02  0.06  0.02    100      0      0      0      0       1    -360     360;
];

mpc.bus_name = {'B1'; 'B2'};
mpc.gen_name = {'G1'; 'G2'};
mpc.branch_name = {'L4'};

"""MPC@CB of Qian, Dufour and Nadri: internal model control on a linearisation along a nominal trajectory."""

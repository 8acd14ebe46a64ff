"""The paper's algorithms, WMMSE-AO and ADMM-AO, and this project's additions to them. They need CVXPY."""
